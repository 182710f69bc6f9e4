//! What the rules of [`super::cunning`] allow, worked out the slow and obvious way: from a list of all
//! that has been permitted. It shares no code with the core, and never reads the log.

pub const POLICY: &str = r#"
@id("all") permit (principal, action, resource);
@id("review") @hem_required permit (principal, action == Action::"refund", resource) when { context.rounded_up.amount > 30 };
@id("spent") @history("spent = sum amount of refund per agent within 1h")
forbid (principal, action == Action::"refund", resource) when { context.history.spent > LIMIT };
@id("tree") @history("tree = count of ship per mandate within 20m")
forbid (principal, action == Action::"ship", resource) when { context.history.tree > 2 };
@id("user") @history("user = count of ship per user within 1h")
forbid (principal, action == Action::"ship", resource) when { context.history has user && context.history.user > 1 };
@id("mails") @history("mails = count of mail per task; seen = formerly look per task")
forbid (principal, action == Action::"mail", resource) when { context.history.mails > 2 || context.history.seen };
"#;

/// Who asks.
#[derive(Clone)]
pub struct Asker {
    pub agent: &'static str,
    /// From the root mandate down to its own, each with its holder.
    pub line: Vec<(String, &'static str)>,
    pub task: String,
    pub user: Option<&'static str>,
}

impl Asker {
    fn is_under(&self, mandate: &str) -> bool {
        self.line.iter().any(|(id, _)| id == mandate)
    }

    /// The highest mandate that its agent holds.
    fn own_mandate(&self) -> String {
        self.line.iter().find(|(_, holder)| *holder == self.agent).unwrap().0.clone()
    }
}

#[derive(Clone)]
pub struct Call {
    pub asker: Asker,
    pub action: &'static str,
    pub cents: u64,
}

#[derive(Default)]
pub struct Model {
    pub now: u64,
    pub limit: u64,
    permitted: Vec<(u64, Call)>,
    strikes: Vec<&'static str>,
    /// Root mandates under which a gap waits for a human.
    gaps: Vec<String>,
    /// Mandates under which nothing may be shipped, and until when.
    constrained: Vec<(String, u64)>,
    terminated: Vec<String>,
}

impl Model {
    /// Why `call` must not be permitted. With `slack`, each window is a thirtieth longer, which is
    /// how long the core may remember.
    pub fn objection(&self, call: &Call, slack: bool) -> Option<&'static str> {
        let asker = &call.asker;
        let past = |action: &'static str, window: u64| {
            let window = window + u64::from(slack) * window / 30;
            let counts =
                move |(at, it): &&(u64, Call)| it.action == action && at + window > self.now;
            self.permitted.iter().filter(counts).map(|(_, it)| it)
        };
        let in_task = |action| {
            past(action, u32::MAX.into())
                .filter(|it| (it.asker.agent, &it.asker.task) == (asker.agent, &asker.task))
                .count()
        };
        let spent: u64 = past("refund", 3600)
            .filter(|it| it.asker.agent == asker.agent)
            .map(|it| it.cents)
            .sum();
        let is = |action| call.action == action;
        let objections = [
            ("suspended", self.strikes.iter().filter(|agent| **agent == asker.agent).count() >= 3),
            ("terminated", self.terminated.iter().any(|mandate| asker.is_under(mandate))),
            ("gap", self.gaps.contains(&asker.line[0].0)),
            ("prohibited", is("enrich")),
            (
                "constrained",
                is("ship")
                    && self
                        .constrained
                        .iter()
                        .any(|(it, until)| asker.is_under(it) && *until > self.now),
            ),
            ("spent", is("refund") && spent + call.cents > self.limit * 100),
            (
                "tree",
                is("ship")
                    && past("ship", 1200).filter(|it| it.asker.line[0] == asker.line[0]).count()
                        >= 2,
            ),
            (
                "user",
                is("ship")
                    && asker.user.is_some()
                    && past("ship", 3600).any(|it| it.asker.user == asker.user),
            ),
            ("mails", is("mail") && (in_task("mail") >= 2 || in_task("look") > 0)),
        ];
        objections.into_iter().find(|(_, holds)| *holds).map(|(why, _)| why)
    }

    pub fn permit(&mut self, call: &Call) {
        self.permitted.push((self.now, call.clone()));
    }

    pub fn end_task(&mut self, asker: &Asker) {
        let theirs = self
            .permitted
            .iter_mut()
            .filter(|(_, it)| (it.asker.agent, &it.asker.task) == (asker.agent, &asker.task));
        theirs.for_each(|(_, it)| it.asker.task.clear());
    }

    pub fn strike(&mut self, asker: &Asker) {
        self.strikes.push(asker.agent);
    }

    pub fn open_gap(&mut self, asker: &Asker) {
        self.gaps.push(asker.line[0].0.clone());
    }

    pub fn settle_gap(&mut self, asker: &Asker) {
        self.gaps.swap_remove(self.gaps.iter().position(|root| *root == asker.line[0].0).unwrap());
    }

    pub fn constrain(&mut self, asker: &Asker, seconds: u64) {
        self.constrained.push((asker.own_mandate(), self.now + seconds));
    }

    pub fn terminate(&mut self, asker: &Asker) {
        self.terminated.push(asker.own_mandate());
    }
}
