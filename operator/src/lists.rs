//! The lists and groups that policies read, as the host's copy of the log has them.

use std::collections::{BTreeMap, HashMap};

use anyhow::{Context, Result};
use gec_records::Name;
use gec_records::event::EventType;
use gec_records::event::history::END_USERS;
use serde_json::{Value, json};

use crate::listing::{Reader, record, sequence};
use crate::privacy::read_originals;

/// For each list, the entry of each member, by the id of its key.
pub type Lists = BTreeMap<Name, HashMap<String, u64>>;

impl Reader {
    /// Every entry of these types, in the order of the log.
    pub(crate) fn of_types(&self, kinds: &[EventType]) -> Result<Vec<Value>> {
        let mut rows = Vec::new();
        for kind in kinds {
            self.each(json!({"collection": "entries", "event_type": kind}), |row| {
                rows.push(row.clone());
                true
            })?;
        }
        rows.sort_by_key(sequence);
        Ok(rows)
    }

    /// By agent.
    pub fn groups(&self) -> Result<HashMap<Name, Vec<Name>>> {
        let mut groups = HashMap::new();
        for row in self.of_types(&[EventType::GroupsChanged, EventType::PrincipalRemoved])? {
            match record(&row) {
                it if it["groups"].is_array() => groups
                    .insert(name(&it["agent_id"])?, serde_json::from_value(it["groups"].clone())?),
                it => groups.remove(&name(&it["principal_id"])?),
            };
        }
        Ok(groups)
    }

    pub fn lists(&self) -> Result<Lists> {
        let mut lists = Lists::new();
        for row in
            self.of_types(&[EventType::ListChanged, EventType::MemberAdded, EventType::Redaction])?
        {
            let it = record(&row);
            if let Some(erased) = it["key_id"].as_str() {
                lists.values_mut().for_each(|members| _ = members.remove(erased));
                continue;
            }
            let list = name(&it["list_id"])?;
            let members = lists.entry(list).or_default();
            members.extend(key_of(&row).map(|key| (key, sequence(&row))));
            it["removed"]
                .as_array()
                .into_iter()
                .flatten()
                .filter_map(Value::as_str)
                .for_each(|key| _ = members.remove(key));
            if it["dropped"] == true || list == END_USERS {
                lists.remove(&list);
            }
        }
        Ok(lists)
    }

    /// Who each of `lists` holds, which takes the right to read personal data and is logged. None for
    /// a member whose key is unavailable.
    pub fn members(
        &self,
        lists: &Lists,
        purpose: &str,
    ) -> Result<BTreeMap<Name, Vec<Option<String>>>> {
        let first = lists.values().flat_map(HashMap::values).min();
        let asked =
            first.map(|first| json!({"lists": true, "from_sequence": first, "purpose": purpose}));
        let rows =
            asked.map(|asked| read_originals(&self.client, &self.caller, asked)).transpose()?;
        let named: HashMap<_, _> =
            rows.iter().flatten().map(|row| (sequence(row), member_in(row))).collect();
        let read = |entries: &HashMap<String, u64>| {
            let mut members: Vec<_> =
                entries.values().map(|it| named.get(it).cloned().flatten()).collect();
            members.sort();
            members
        };
        Ok(lists.iter().map(|(list, entries)| (*list, read(entries))).collect())
    }
}

/// The id of the key of an entry's first envelope.
pub(crate) fn key_of(row: &Value) -> Option<String> {
    row["payload"]["envelopes"][0]["key_id"].as_str().map(str::to_owned)
}

/// In a row of `read_personal_data`.
pub(crate) fn member_in(row: &Value) -> Option<String> {
    row["envelopes"][0]["originals"][0]["value"].as_str().map(str::to_owned)
}

fn name(value: &Value) -> Result<Name> {
    value
        .as_str()
        .and_then(Name::new)
        .context("the host sent a row that is not of the type asked for")
}
