//! Checks tars.

use std::sync::Arc;

use super::Auditor;
use crate::error::Result;
use crate::source::Item;

pub(super) struct Tars;

impl Auditor for Tars {
    fn check(&self, item: &Arc<Item>) -> Result<()> {
        crate::view::check_directory(item)
    }
}
