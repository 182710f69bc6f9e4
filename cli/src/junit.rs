//! Results as JUnit XML, which CI systems show.

use std::path::Path;

use anyhow::Result;

pub struct Case {
    pub name: String,
    pub seconds: Option<f64>,
    pub failure: Option<String>,
    pub output: String,
}

/// `suite` is the command that ran them, such as `gec fault`.
pub fn write(path: &Path, suite: &str, cases: &[Case]) -> Result<()> {
    let (class, failures) =
        (suite.replace(' ', "."), cases.iter().filter(|it| it.failure.is_some()).count());
    let mut xml = "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n".to_owned();
    xml += &format!(
        "<testsuite name=\"{suite}\" tests=\"{}\" failures=\"{failures}\">\n",
        cases.len()
    );
    for Case { name, seconds, failure, output } in cases {
        let time = seconds.map(|seconds| format!(" time=\"{seconds:.1}\"")).unwrap_or_default();
        xml += &format!("  <testcase classname=\"{class}\" name=\"{}\"{time}>", escape(name));
        xml.extend(
            failure.iter().map(|failure| format!("<failure message=\"{}\"/>", escape(failure))),
        );
        xml += &format!("<system-out>{}</system-out></testcase>\n", escape(output));
    }
    Ok(gec_os::file::write(path, xml + "</testsuite>\n")?)
}

fn escape(text: &str) -> String {
    let text = text.replace(|c: char| c.is_control() || matches!(c, '\u{fffe}' | '\u{ffff}'), " ");
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;")
}
