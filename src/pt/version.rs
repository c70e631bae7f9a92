//! Negotiation of the managed-proxy protocol's version.

/// The dialects that differ in behaviour.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Version {
    /// What tor, Arti and ptadapter speak.
    V1,
    /// PT 2.0 and 2.1.
    V2,
    /// PT 2.2.
    V2_2,
}

/// Best first. Each specification spells its own number in more than one way.
const KNOWN: [(&str, Version); 6] = [
    ("2.2", Version::V2_2),
    ("2.1", Version::V2),
    ("2.0", Version::V2),
    ("2", Version::V2),
    ("1", Version::V1),
    ("1.0", Version::V1),
];

/// Picks the best version of a comma-separated offer, with the token to echo. PT 2.2 lets a parent
/// offer nothing, which asks for the newest.
pub fn negotiate(offer: Option<&str>) -> Option<(&'static str, Version)> {
    let offered = |token| offer.is_none_or(|list| list.split(',').any(|t| t.trim() == token));
    KNOWN.into_iter().find(|(token, _)| offered(*token))
}
