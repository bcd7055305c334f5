//! Two engines, joined in virtual time by a network that each test impairs.

mod accounts;
mod centring;
mod congestion;
mod defects;
mod figures;
mod figures_aal2;
mod rig;
mod shedding;
mod shortcuts;
mod strangers;
mod structured;
mod timing;
mod unstructured;
