//! What `show` and `replay` report. The JSON, the tables and the metrics are all made from one
//! [`Report`].

pub(crate) mod baseline;
mod circuits;
mod host;
pub(crate) mod prometheus;
mod reasons;
pub(crate) mod render;
mod signalling;
mod signalling_state;
pub(crate) mod tables;
mod time_base;
mod topic;

pub(crate) use circuits::{LineReport, Monitoring, PseudowireReport, Testing};
pub(crate) use host::{LinkState, UplinkReport, UplinkState, WorkerReport, uplink_total};
pub(crate) use reasons::{State, line_reason, pseudowire_state};
use serde::{Deserialize, Serialize};
pub(crate) use signalling::{LspReport, NeighborReport, TeLinkReport};
pub(crate) use signalling_state::SignallingState;
pub(crate) use time_base::TimeBaseReport;
pub(crate) use topic::Topic;

/// A topic that was not asked for is None. The names of all fields, here and below, are those of
/// the JSON, and so are part of the interface.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Report {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub pseudowires: Option<Vec<PseudowireReport>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub lines: Option<Vec<LineReport>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub neighbors: Option<Vec<NeighborReport>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub lsps: Option<Vec<LspReport>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub te_links: Option<Vec<TeLinkReport>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub uplinks: Option<Vec<UplinkReport>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub workers: Option<Vec<WorkerReport>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub time_base: Option<TimeBaseReport>,
}

impl Report {
    /// The name of each entry of a topic.
    pub(crate) fn names(&self, topic: Topic) -> Vec<String> {
        fn names<T>(entries: &Option<Vec<T>>, name: fn(&T) -> String) -> Vec<String> {
            entries.iter().flatten().map(name).collect()
        }
        match topic {
            Topic::Pseudowire => names(&self.pseudowires, |it| it.name.clone()),
            Topic::Line => names(&self.lines, |it| it.name.clone()),
            Topic::Neighbor => names(&self.neighbors, |it| it.address.to_string()),
            Topic::Lsp => names(&self.lsps, |it| it.name.clone()),
            Topic::TeLink => names(&self.te_links, |it| it.name.clone()),
            Topic::Uplink => names(&self.uplinks, |it| it.name.clone()),
            Topic::Worker => names(&self.workers, |it| it.name.clone()),
            Topic::TimeBase => names(&self.time_bases(), |it| render::cell_of(&it.source)),
        }
    }

    /// The time base in the form of the other topics.
    fn time_bases(&self) -> Option<Vec<TimeBaseReport>> {
        self.time_base.clone().map(|it| vec![it])
    }
}
