//! Stand-ins for everything around a managed proxy. They share no code with it.

pub mod parent;
pub mod proxy;
pub mod service;
pub mod socks;
