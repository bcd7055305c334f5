//! The binary, as its users run it, against itself and against other people's tools.

mod analyze;
mod bench;
mod captures;
mod demo;
mod frr;
mod gmpls;
mod hosts;
mod ldp;
mod lines;
mod monitoring;
mod overload;
mod package;
mod real_time;
mod reasons;
mod replay;
mod routes;
mod shortages;
mod soak;
mod support;
mod switching;
mod time_base;
mod timing;
mod troubleshooting;
mod tunnels;
mod uplinks;
