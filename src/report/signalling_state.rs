//! How far signalling and routing have got with a pseudowire.

use plesio_control::ldp::StatusCode;
use plesio_dataplane::{Forwarding, Label, Route};

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct SignallingState {
    pub in_label: Option<Label>,
    pub out_label: Option<Label>,
    pub down_reason: Option<String>,
    pub status_code: Option<StatusCode>,
    /// What the engine was last told.
    pub forwarding: Forwarding,
    /// For each path without a route, why.
    pub path_faults: Vec<String>,
    /// Why a path that has a route may not work.
    pub warning: Option<String>,
}

impl SignallingState {
    /// Each path's route, or why it has none. There are no paths before there is a label to send with.
    pub(crate) fn paths(&self) -> impl Iterator<Item = Result<&Route, &str>> {
        let routes = [&self.forwarding.route, &self.forwarding.protection_route];
        let mut faults = self.path_faults.iter();
        routes.into_iter().filter_map(move |route| match route {
            Some(route) => Some(Ok(route)),
            None => faults.next().map(|fault| Err(fault.as_str())),
        })
    }
}
