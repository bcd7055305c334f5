//! Loopbacks, pattern tests and injected errors on running lines.

use anyhow::{Result, bail};
use plesio_dataplane::Line;
use plesio_nic::line::pattern::Pattern;
use plesio_nic::line::test_head::{Setting, TestHead, Toward};
use serde_json::Value;

use super::Daemon;
use crate::UsageError;
use crate::config::suggest;
use crate::control_socket::{Direction, LineTest, TestPattern};
use crate::report::Topic;

type Swap = Box<dyn FnOnce(Box<dyn Line>) -> Box<dyn Line> + Send>;

impl From<Direction> for Toward {
    fn from(direction: Direction) -> Toward {
        match direction {
            Direction::Line => Toward::Line,
            Direction::Network => Toward::Network,
        }
    }
}

impl Daemon {
    pub(super) async fn test_line(&mut self, name: &str, test: LineTest) -> Result<Value> {
        let Some((entry, config)) = self.lines.get_mut(name).zip(self.config.lines.get(name))
        else {
            bail!(UsageError(format!(
                "there is no line {name:?}; {}",
                suggest(name, self.config.lines.keys().map(String::as_str))
            )));
        };
        let format = config.setup.format;
        let id = entry.id;
        let attach = |setting: Setting| -> Swap {
            Box::new(move |driver| TestHead::attach(driver, setting))
        };
        let swap: Swap = match test {
            LineTest::Stop => Box::new(TestHead::detach),
            LineTest::Loopback { toward } => attach(Setting::loopback(toward.into(), format)),
            LineTest::Bert { toward, pattern } => {
                let pattern = match pattern {
                    TestPattern::Prbs11 => Pattern::Prbs11,
                    TestPattern::Prbs15 => Pattern::Prbs15,
                    TestPattern::Prbs23 => Pattern::Prbs23,
                };
                attach(Setting::bert(toward.into(), pattern, format))
            }
            LineTest::Inject { toward, errors } => {
                let prepare: Swap = if entry.has_test_head {
                    Box::new(|driver| driver)
                } else {
                    attach(Setting::transparent())
                };
                Box::new(move |driver| TestHead::inject(prepare(driver), toward.into(), errors))
            }
        };
        self.workers.tell(entry.worker, move |worker, _| worker.engine.swap_line_driver(id, swap));
        entry.has_test_head = test != LineTest::Stop;
        if !matches!(test, LineTest::Inject { .. }) {
            entry.test = entry.has_test_head.then_some(test);
            self.baselines.forget(Topic::Line, name, "/bert");
        }
        tracing::info!(name, %test, "line test");
        self.show(Some(Topic::Line), Some(name)).await
    }
}
