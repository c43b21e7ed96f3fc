//! Checks tars.

use std::sync::Arc;

use crate::error::Result;
use crate::source::Item;
use crate::view;

pub(super) fn check(item: &Arc<Item>) -> Result<()> {
    view::check_directory(item)?;
    view::check_index(item)
}
