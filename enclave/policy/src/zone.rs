//! `@zone`: local time, by a rule that is signed with the policy. The guest has no table of zones.

use cedar_policy::RestrictedExpression as Value;
use gec_records::Time;
use tz::{DateTime, TimeZone, TimeZoneSettings};

use crate::reads::is_name;

const FORM: &str = "write `NAME = RULE`, with a POSIX TZ rule such as CET-1CEST,M3.5.0,M10.5.0/3; \
                    `tail -n 1 /usr/share/zoneinfo/Europe/Berlin` prints a place's";

pub struct Zone {
    pub name: String,
    rule: TimeZone,
}

impl Zone {
    pub fn parse(text: &str) -> Result<Self, &'static str> {
        let (name, rule) =
            text.split_once('=').filter(|(name, _)| is_name(name.trim())).ok_or(FORM)?;
        let without_files = TimeZoneSettings::new(&[], |_| Err("there are no files".into()));
        let rule = without_files.parse_posix_tz(rule.trim()).map_err(|_| FORM)?;
        Ok(Self { name: name.trim().to_owned(), rule })
    }

    pub fn local(&self, now: Time) -> Option<Value> {
        let at =
            DateTime::from_timespec(now.seconds().try_into().ok()?, 0, self.rule.as_ref()).ok()?;
        let (year, month, day) = (at.year(), at.month(), at.month_day());
        let numbers = [
            ("month", month),
            ("day", day),
            // ISO 8601: Monday is 1, and Sunday 7.
            ("weekday", (at.week_day() + 6) % 7 + 1),
            ("hour", at.hour()),
            ("minute", at.minute()),
        ];
        let numbers = numbers.map(|(key, number)| (key.to_owned(), Value::new_long(number.into())));
        let date = ("date".to_owned(), Value::new_string(format!("{year:04}-{month:02}-{day:02}")));
        Value::new_record(numbers.into_iter().chain([date])).ok()
    }
}
