//! The kinds of entry in a report.

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Topic {
    #[value(aliases = ["pseudowires", "pw"])]
    Pseudowire,
    #[value(alias = "lines")]
    Line,
    #[value(aliases = ["neighbors", "neighbour", "neighbours", "ldp"])]
    Neighbor,
    #[value(alias = "lsps")]
    Lsp,
    #[value(alias = "te-links")]
    TeLink,
    #[value(alias = "uplinks")]
    Uplink,
    #[value(alias = "workers")]
    Worker,
    TimeBase,
}

impl Topic {
    /// Its array in the JSON; or for the time base, of which there is one, its object.
    pub(crate) fn key(self) -> &'static str {
        match self {
            Topic::Pseudowire => "pseudowires",
            Topic::Line => "lines",
            Topic::Neighbor => "neighbors",
            Topic::Lsp => "lsps",
            Topic::TeLink => "te_links",
            Topic::Uplink => "uplinks",
            Topic::Worker => "workers",
            Topic::TimeBase => "time_base",
        }
    }
}
