//! Lists and end users, which policies look arguments up in, and the groups of agents.
//!
//! The log and the state know a member only by the id of a data key. The key says who they are, and
//! the vault hands it back at each boot. So erasing a member leaves nothing to test a guess against.

use gec_records::buffer::Buffer;
use gec_records::entry::last_line;
use gec_records::envelope::{DataKey, DataKeyId, SubjectTag};
use gec_records::event::Event;
use gec_records::event::history::{END_USERS, Groups, ListChanged, MemberAdded};
use gec_records::event::registry::Role;
use gec_records::event::session::EndUser;
use gec_records::json::{List, Text};
use gec_records::outcome::{Code, Listed, Outcome};
use gec_records::request::ChangeList;
use gec_records::{Bytes, Name, Time};
use heapless::index_set::FnvIndexSet as Set;

use crate::Platform;
use crate::limits::{GROUPS, LISTED, LISTS, MEMBERS, MEMBERS_IN_A_CHANGE};
use crate::log::Gec;
use crate::privacy::{MARKED_TEXT, Originals, subject_tag};
use crate::refusal::{OrRefuse, Result, room};
use crate::request::Caller;
use crate::scratch::{Array, check_text};
use crate::state::{MemberId, State, Tag};

/// Whether the host has yet to hand back any member's key.
#[derive(Default)]
pub(crate) struct Members {
    pub lacks_listed: bool,
    pub lacks_users: bool,
}

fn place(list: Tag, subject: SubjectTag) -> Tag {
    Tag::of(&[list.bytes(), &subject.0])
}

impl State {
    pub(crate) fn find_member(&self, list: Name, value: Text<'_>) -> Option<MemberId> {
        let id = self.unsaved.member_ids.get(&place(Tag::of_name(list), subject_tag(value)))?;
        self.members.contains_key(id).then_some(*id)
    }

    pub(crate) fn take_member_key(&mut self, key: &DataKey<'_>) {
        let (id, ids) = (key.id().0, &mut self.unsaved.member_ids);
        if ids.is_full() {
            ids.retain(|_, id| self.members.contains_key(id));
        }
        if let Some((member, subject)) = self.members.get(&id).zip(key.subjects.iter().next()) {
            let _one_for_each_member = ids.insert(place(member.list, subject), id);
        }
    }
}

impl Members {
    /// Notes whether any member that still matters lacks its key.
    pub fn take_stock(&mut self, state: &State, now: Time) {
        let users = Tag::of_name(END_USERS);
        let lacks = |of_users: bool| {
            let counts =
                |it: &&crate::state::ListMember| it.matters(now) && (it.list == users) == of_users;
            let known = state.unsaved.member_ids.values().filter_map(|id| state.members.get(id));
            known.filter(counts).count() < state.members.values().filter(counts).count()
        };
        (self.lacks_listed, self.lacks_users) = (lacks(false), lacks(true));
    }
}

impl<P: Platform> Gec<'_, P> {
    pub fn set_groups(&mut self, groups: Groups<'_>) -> Result {
        self.state.principal(&groups.agent_id, Role::Agent)?;
        require!(
            groups.groups.len() <= GROUPS,
            OperationInvalid,
            "an agent is in at most {GROUPS} groups"
        );
        self.record(None, Event::GroupsChanged(groups))
    }

    pub fn change_list(
        &mut self,
        caller: &Caller<'_>,
        asked: &ChangeList<'_>,
    ) -> Result<Outcome<'static>> {
        let (list_id, dropped) = (asked.list_id, asked.drop.0 == Some(true));
        let (wanted, replaces) = self.check_change(asked)?;
        let (state, list) = (&*self.state, Tag::of_name(list_id));
        let on_list =
            || state.members.iter().filter(|(_, member)| member.list == list).map(|(id, _)| id);

        let (mut named, mut new) = (Set::<MemberId, MEMBERS>::new(), Set::<Tag, MEMBERS>::new());
        let mut name = |id| named.insert(id).map(drop).ok().or_refuse(Code::Internal, "members");
        match (list_id == END_USERS, replaces) {
            // Only those whose keys are lost go, or this would reset every user's limits.
            (true, _) => state.unsaved.member_ids.values().try_for_each(|id| name(*id))?,
            (false, true) => {
                wanted.iter().filter_map(|it| state.find_member(list_id, it)).try_for_each(name)?
            }
            (false, false) => asked
                .remove
                .iter()
                .filter_map(|it| state.find_member(list_id, it))
                .try_for_each(name)?,
        }
        for member in wanted.iter().filter(|it| state.find_member(list_id, *it).is_none()) {
            let is_counted = new.insert(place(list, subject_tag(member))).is_ok();
            require!(
                is_counted && new.len() <= MEMBERS_IN_A_CHANGE,
                RequestTooLarge,
                "one change adds at most {MEMBERS_IN_A_CHANGE} members"
            );
        }
        let going = || on_list().filter(|id| named.contains(*id) != replaces);
        let (removed, users) = (going().count(), Tag::of_name(END_USERS));
        let listed = state.members.values().filter(|member| member.list != users).count();
        if let Some(more) = new.len().checked_sub(removed.saturating_add(1)) {
            room(listed.saturating_add(more), LISTED, "members of lists")?;
            room(state.members.len().saturating_add(more), MEMBERS, "members and end users")?;
        }
        (!new.is_empty()).then(|| self.check_vault()).transpose()?;
        let total = on_list().count().saturating_sub(removed).saturating_add(new.len());
        let (gone, added) =
            (Array::<P::Buffer>::of(going().map(|id| Bytes(*id)))?, new.len() as u64);

        let changed =
            ListChanged { list_id, changed_by: caller.id, removed: gone.read()?, added, dropped };
        self.record(None, Event::ListChanged(changed))?;
        for member in wanted.iter().filter(|it| new.swap_remove(&place(list, subject_tag(*it)))) {
            self.add_member(list_id, member)?;
        }
        self.memory.members.take_stock(self.state, self.now);
        Ok(Outcome::Listed(Listed { members: total as u64, added, removed: removed as u64 }))
    }

    /// Returns those who are to be on the list, and whether all others are to go.
    fn check_change<'c>(&self, asked: &ChangeList<'c>) -> Result<(List<'c, Text<'c>>, bool)> {
        let (id, dropped) = (asked.list_id, asked.drop.0 == Some(true));
        let edits = !asked.add.is_empty() || !asked.remove.is_empty();
        require!(
            [edits, asked.members.0.is_some(), dropped].into_iter().filter(|given| *given).count()
                == 1,
            OperationInvalid,
            "give one of `members`, `drop`, and `add` or `remove`"
        );
        let wanted = asked.members.0.unwrap_or(asked.add);
        wanted
            .iter()
            .chain(asked.remove.iter())
            .try_for_each(|it| check_text(it, "member", 256))?;
        if id == END_USERS {
            let is_empty = asked.members.0.is_some_and(|members| members.is_empty());
            require!(
                is_empty,
                OperationInvalid,
                "the GEC keeps `{id}`; empty `members` forgets those whose keys are lost"
            );
        } else if !self.state.lists.contains(&id) {
            require!(!dropped && asked.remove.is_empty(), NotFound, "there is no list `{id}`");
            room(self.state.lists.len(), LISTS, "lists")?;
        }
        require!(
            !edits || !self.memory.members.lacks_listed,
            Conflict,
            "the vault lacks the keys of some members; restore it, or give each list whole again"
        );
        Ok((wanted, !edits))
    }

    /// The end user that a session is opened for, by its mandate or on the agent's word.
    pub fn meet_end_user(
        &mut self,
        in_mandate: Option<Text<'_>>,
        stated: Option<Text<'_>>,
    ) -> Result<Option<EndUser>> {
        let Some(user) = in_mandate.or(stated) else { return Ok(None) };
        check_text(user, "on_behalf_of", 256)?;
        require!(
            stated.is_none_or(|stated| subject_tag(stated) == subject_tag(user)),
            MandateInvalid,
            "the mandate is for another end user"
        );
        let key_id = match self.state.find_member(END_USERS, user) {
            Some(known) => Bytes(known),
            None => {
                room(self.state.members.len(), MEMBERS, "members of lists and end users")?;
                self.check_vault()?;
                self.add_member(END_USERS, user)?
            }
        };
        Ok(Some(EndUser { key_id, in_mandate: in_mandate.is_some() }))
    }

    fn add_member(&mut self, list_id: Name, member: Text<'_>) -> Result<DataKeyId> {
        let added = MemberAdded { list_id, member: MARKED_TEXT };
        let event =
            if list_id == END_USERS { Event::EndUserMet(added) } else { Event::MemberAdded(added) };
        self.record_scrubbed(None, None, &event, &Originals::of_subject("/member", member)?)?;
        let key = DataKey::from_line(last_line(self.keys.bytes()))
            .or_refuse(Code::Internal, "own key")?;
        self.state.take_member_key(&key);
        Ok(key.id())
    }
}
