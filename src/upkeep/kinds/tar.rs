//! Checks tars.

use std::sync::Arc;

use super::Auditor;
use crate::error::Result;
use crate::source::Item;
use crate::view;

pub(super) struct Tars;

impl Auditor for Tars {
    fn check(&self, item: &Arc<Item>) -> Result<()> {
        view::check_directory(item)?;
        view::check_index(item)
    }
}
