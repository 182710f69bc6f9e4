//! The names under which credentials stand, as members of JSON or as variables in text.

use crate::detector::is_among;

/// How much a value must look like a secret, to be taken for one under a name.
#[derive(Clone, Copy, PartialEq)]
pub enum Class {
    Password,
    /// It may also be a currency.
    Token,
    /// A few digits.
    Code,
    /// It is more often an identifier.
    Key,
}

/// A name may end in these, as `pgpassword` and `authtoken` do.
const PASSWORDS: &str = "password passwords passwd passwort passphrase passcode secret secrets apikey \
                         apikeys privatekey secretkey accesskey credential credentials creds \
                         authorization cookie cookies mnemonic";
const KINDS_OF_KEY: &str = "access account admin api app auth client consumer deploy encryption hmac \
                            license master private secret service session shared signing ssh \
                            subscription";
const KINDS_OF_CODE: &str = "access auth backup mfa otp pin recovery security totp verification";
/// These make a token, a key or a pass something else.
const NO_SECRETS: &str = "base boarding bos cache cancellation continuation end eos first foreign from \
                          hash idempotency issue next object pad page pagination partition per primary \
                          progress project pub public publishable quote render resume routing row \
                          second sort start stop sync to unk";
/// They may follow what a name is about, as in `password_hash`.
const ENDINGS: &str = "b64 base64 confirm confirmation hash header hex pem plain raw string value";

pub fn class(name: &str) -> Option<Class> {
    if name.len() > 128 {
        return None;
    }
    let mut words = words(name).into_iter().rev().skip_while(|word| is_among(ENDINGS, word));
    let (last, before) = (words.next()?.to_ascii_lowercase(), words.next().unwrap_or_default());
    match &*last {
        _ if PASSWORDS.split(' ').any(|word| last.ends_with(word)) => Some(Class::Password),
        _ if is_among(NO_SECRETS, before) => None,
        "pass" | "psk" | "pw" | "pwd" | "sshpass" => Some(Class::Password),
        "phrase" if is_among("pass recovery seed", before) => Some(Class::Password),
        "key" | "keys" if is_among(KINDS_OF_KEY, before) => Some(Class::Password),
        "auth" | "bearer" | "jwt" => Some(Class::Token),
        _ if last.ends_with("token") => Some(Class::Token),
        "cvc" | "cvv" | "otp" | "pin" | "totp" => Some(Class::Code),
        "code" | "codes" if is_among(KINDS_OF_CODE, before) => Some(Class::Code),
        "key" | "sig" | "signature" => Some(Class::Key),
        _ => None,
    }
}

/// Of `X-Api-Key`, `apiKey` and `API_KEY2` alike.
fn words(name: &str) -> Vec<&str> {
    let mut words = Vec::new();
    for mut rest in name.split(|c: char| !c.is_ascii_alphanumeric()) {
        let is_break = |pair: &[u8]| !pair[0].is_ascii_uppercase() && pair[1].is_ascii_uppercase();
        while !rest.is_empty() {
            let end = rest.as_bytes().windows(2).position(is_break).map_or(rest.len(), |at| at + 1);
            let word = &rest[..end];
            let bare = if is_among(ENDINGS, word) {
                word
            } else {
                word.trim_end_matches(char::is_numeric)
            };
            words.extend((!bare.is_empty()).then_some(bare));
            rest = &rest[end..];
        }
    }
    words
}

impl Class {
    pub fn takes(self, name: &str, value: &str) -> bool {
        let is_directory = is_among("pwd oldpwd", name) && value.starts_with('/');
        !is_directory
            && !is_placeholder(value)
            && match self {
                Self::Password => true,
                Self::Token => {
                    let is_word =
                        value.len() <= 10 && value.bytes().all(|byte| byte.is_ascii_alphabetic());
                    let is_contract = value.len() == 42 && value.starts_with("0x");
                    value.len() >= 6 && !is_word && !is_contract
                }
                Self::Code => {
                    (3..=64).contains(&value.len())
                        && value.bytes().filter(u8::is_ascii_digit).count() >= 3
                }
                Self::Key => is_opaque(value),
            }
    }
}

/// Whether it has a long run of letters and digits, as no word, path or UUID has.
pub fn is_opaque(value: &str) -> bool {
    let is_mixed = |run: &str| {
        run.contains(|c: char| c.is_ascii_digit())
            && run.contains(|c: char| c.is_ascii_alphabetic())
    };
    value.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"+/=%_-".contains(&byte))
        && value.split(['-', '_', '/']).any(|run| run.len() >= 16 && is_mixed(run))
}

/// Whether it only says where a secret will go, or that there is none.
pub fn is_placeholder(value: &str) -> bool {
    let is_variable =
        |name: &str| name.bytes().all(|byte| byte.is_ascii_uppercase() || byte == b'_');
    let is_slot = !value.contains([':', '"']);
    let is_between =
        |(open, close): &(&str, &str)| value.starts_with(open) && value.ends_with(close);
    value.bytes().all(|byte| b"*.x ".contains(&byte))
        || value.strip_prefix('$').is_some_and(is_variable)
        || ["[REDACTED", "your-", "your_", "YOUR_"].iter().any(|start| value.starts_with(start))
        || [("${", "}"), ("{", "}"), ("<", ">")].iter().any(|it| is_slot && is_between(it))
        || is_among(
            "true false null none nil undefined include omit same-origin oauth2 %s ? {}",
            value,
        )
}
