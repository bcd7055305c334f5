//! Two engines, joined in virtual time by a network that each test impairs.

mod accounts;
mod arrivals;
mod centring;
mod congestion;
mod defects;
mod figures;
mod figures_aal2;
mod packet_paths;
mod rig;
mod shedding;
mod strangers;
mod structured;
mod timing;
mod unstructured;
