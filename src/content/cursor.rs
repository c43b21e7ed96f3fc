//! A window on [`Content`], for parsers that read small fields and skip large ones.

use super::Content;
use crate::error::Result;

pub(crate) struct Cursor {
    content: Content,
    window: Vec<u8>,
    window_start: u64,
    position: u64,
}

impl Cursor {
    pub(crate) fn new(content: &Content) -> Self {
        Self { content: content.clone(), window: Vec::new(), window_start: 0, position: 0 }
    }

    pub(crate) fn position(&self) -> u64 {
        self.position
    }

    pub(crate) fn remaining(&self) -> u64 {
        self.content.size().saturating_sub(self.position)
    }

    pub(crate) fn seek(&mut self, position: u64) {
        self.position = position;
    }

    /// The next `length` bytes, or all that are left. The caller bounds `length`.
    pub(crate) fn peek(&mut self, length: usize) -> Result<&[u8]> {
        let length = self.remaining().min(length as u64);
        if length == 0 {
            return Ok(&[]);
        }
        let window_end = self.window_start + self.window.len() as u64;
        if self.position < self.window_start || self.position + length > window_end {
            // The window grows while fields lie close together, and shrinks after a long skip.
            let dense = self.position.abs_diff(window_end) < 4096;
            let ahead = if dense { (self.window.len() as u64 * 2).clamp(4096, 256 << 10) } else { 4096 };
            self.window.resize(ahead.max(length).min(self.remaining()) as usize, 0);
            self.window_start = self.position;
            self.content.read_exact_at(&mut self.window, self.position).inspect_err(|_| self.window.clear())?;
        }
        Ok(&self.window[(self.position - self.window_start) as usize..][..length as usize])
    }

    /// Returns what [`Self::peek`] would, and moves past those bytes.
    pub(crate) fn take(&mut self, length: usize) -> Result<&[u8]> {
        let length = self.peek(length)?.len();
        let start = if length == 0 { 0 } else { (self.position - self.window_start) as usize };
        self.position += length as u64;
        Ok(&self.window[start..][..length])
    }
}
