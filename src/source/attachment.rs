//! Room for what a higher layer builds from a value, so that both live equally long.

use std::any::Any;
use std::sync::Arc;

use parking_lot::Mutex;

/// At most one value of each type.
#[derive(Default)]
pub(crate) struct Attachments(Mutex<Vec<Arc<dyn Any + Send + Sync>>>);

impl Attachments {
    /// The value of this type, made at the first call.
    pub(crate) fn get<T: Default + Send + Sync + 'static>(&self) -> Arc<T> {
        let mut values = self.0.lock();
        if let Some(found) = values.iter().find_map(|value| value.clone().downcast().ok()) {
            return found;
        }
        let made = Arc::new(T::default());
        values.push(made.clone());
        made
    }
}
