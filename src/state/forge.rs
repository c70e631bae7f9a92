//! Lets a fuzz target reach the parsers of the users' files. No part of the API.

use std::path::Path;

use super::users::UserList;
use super::{StateError, usage};

/// The users' file as schlep would write it again.
pub fn rewrite_users(bytes: &[u8]) -> Result<String, StateError> {
    UserList::parse(bytes, Path::new("users")).map(|list| list.encode().to_string())
}

/// The totals in a usage file.
pub fn totals(bytes: &[u8]) -> Result<Vec<[u64; 2]>, StateError> {
    usage::parse(bytes, Path::new("usage")).map(|totals| totals.into_values().collect())
}
