//! Loopbacks, pattern tests and injected errors on running lines.

use anyhow::{Result, bail};
use plesio_nic::line::pattern::Pattern;
use plesio_nic::line::test_head::{Setting, Toward};

use super::node::Node;
use crate::UsageError;
use crate::config::suggest;
use crate::control_socket::{Direction, LineTest, TestPattern};
use crate::forwarder::Command;

impl From<Direction> for Toward {
    fn from(direction: Direction) -> Toward {
        match direction {
            Direction::Line => Toward::Line,
            Direction::Network => Toward::Network,
        }
    }
}

impl From<TestPattern> for Pattern {
    fn from(pattern: TestPattern) -> Pattern {
        match pattern {
            TestPattern::Prbs11 => Pattern::Prbs11,
            TestPattern::Prbs15 => Pattern::Prbs15,
            TestPattern::Prbs23 => Pattern::Prbs23,
        }
    }
}

pub(super) fn begin(node: &mut Node, name: &str, test: LineTest) -> Result<()> {
    let Some(entry) = node.circuits.lines.get_mut(name) else {
        let hint = suggest(name, node.config.lines.keys().map(String::as_str));
        bail!(UsageError(format!("there is no line {name:?}; {hint}")));
    };
    let format = node.config.lines[name].setup.format;
    let id = entry.id;
    let start = |setting: Setting| Command::StartLineTest { id, setting: Box::new(setting) };
    let command = match test {
        LineTest::Stop => Command::StopLineTest(id),
        LineTest::Loopback { toward } => start(Setting::loopback(toward.into(), format)),
        LineTest::Bert { toward, pattern } => {
            start(Setting::bert(toward.into(), pattern.into(), format))
        }
        LineTest::Inject { toward, errors } => {
            if !entry.has_test_head {
                node.forwarder.send(entry.worker, start(Setting::transparent()));
            }
            Command::InjectErrors { id, toward: toward.into(), errors }
        }
    };
    node.forwarder.send(entry.worker, command);
    entry.has_test_head = test != LineTest::Stop;
    if !matches!(test, LineTest::Inject { .. }) {
        entry.test = entry.has_test_head.then_some(test);
        node.baselines.forget_bert(name);
    }
    tracing::info!(name, %test, "line test");
    Ok(())
}
