//! The report as JUnit XML: a test case for each fault, and one for the search.

use std::collections::HashMap;

use super::markup::escape;
use super::{NO_FILESYSTEM, Report, text};

const SEARCH: &str = "the search for crash states";

struct Case {
    name: String,
    /// The element that says why it has not passed, and that element's message.
    outcome: Option<(&'static str, String)>,
    text: String,
}

pub fn document(report: &Report) -> String {
    let for_risks = if report.is_strict {
        "failure"
    } else {
        "skipped"
    };
    let lists = [
        ("FAILED", "failure", &report.failures),
        ("RISK", for_risks, &report.risks),
        ("KNOWN", "skipped", &report.known),
    ];
    let (mut cases, mut uses) = (Vec::new(), HashMap::<String, usize>::new());
    for (verdict, element, faults) in lists {
        for fault in faults {
            // The name leaves the verdict out, so that a fault keeps it when it is accepted.
            let cause = fault.causes.first().cloned();
            let cause = cause.unwrap_or_else(|| fault.kind.to_string());
            let name = match *uses
                .entry(cause.clone())
                .and_modify(|n| *n += 1)
                .or_insert(1)
            {
                1 => cause,
                number => format!("{cause} ({number})"),
            };
            cases.push(Case {
                name,
                outcome: Some((element, format!("{verdict}: {}", fault.headline()))),
                text: match report.filesystem.as_str() {
                    NO_FILESYSTEM => report.text(),
                    _ => text::fault(verdict, fault, true),
                },
            });
        }
    }
    let mut lines = vec![text::search(report)];
    lines.extend(report.warnings.iter().map(|one| format!("warning: {one}")));
    cases.push(Case {
        name: SEARCH.into(),
        outcome: text::left_out(report).map(|why| ("skipped", format!("INCOMPLETE: {why}"))),
        text: lines.join("\n"),
    });
    suite(&text::subject(report), report.seconds, &cases)
}

impl Report {
    /// What stands in place of [`Self::to_junit`] if a test has reached no verdict.
    pub(crate) fn junit_of_error(error: &str) -> String {
        let case = Case {
            name: SEARCH.into(),
            outcome: Some(("error", error.lines().next().unwrap_or_default().into())),
            text: error.into(),
        };
        suite("radixblk crash-test", 0.0, &[case])
    }
}

fn suite(subject: &str, seconds: f64, cases: &[Case]) -> String {
    let outcomes = || cases.iter().filter_map(|case| case.outcome.as_ref());
    let [failures, errors, skipped] =
        ["failure", "error", "skipped"].map(|name| outcomes().filter(|one| one.0 == name).count());
    let (subject, tests) = (escape(subject), cases.len());
    let totals = format!(r#"tests="{tests}" failures="{failures}" errors="{errors}""#);
    let mut xml = format!(
        r#"<?xml version="1.0" encoding="UTF-8"?>
<testsuites name="radixblk crash-test" {totals} time="{seconds:.3}">
<testsuite name="{subject}" {totals} skipped="{skipped}" time="{seconds:.3}">
"#
    );
    for case in cases {
        let (name, text) = (escape(&case.name), escape(&case.text));
        let time = if case.name == SEARCH { seconds } else { 0.0 };
        xml += &format!(r#"<testcase classname="{subject}" name="{name}" time="{time:.3}">"#);
        xml += &match &case.outcome {
            Some((tag, message)) => {
                format!(r#"<{tag} message="{}">{text}</{tag}>"#, escape(message))
            }
            None => format!("<system-out>{text}</system-out>"),
        };
        xml += "</testcase>\n";
    }
    xml + "</testsuite>\n</testsuites>\n"
}
