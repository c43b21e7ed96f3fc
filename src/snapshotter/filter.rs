//! containerd's filters, such as `kind==committed,labels."a/b"~=/^x/`.
//!
//! A filter is conditions between commas, and all must hold. Of several filters, one must match.

use regex_lite::Regex;

use super::database::SnapshotRecord;
use crate::error::{Context, Result, bail, ensure, error};
use crate::text::escape::escaped;

pub(super) struct Filters(Vec<Vec<Condition>>);

struct Condition {
    field: Vec<String>,
    operator: Operator,
}

enum Operator {
    Present,
    Equal(String),
    Unequal(String),
    Matches(Regex),
}

impl Filters {
    pub(super) fn parse(filters: &[String]) -> Result<Self> {
        let parse =
            |text: &String| FilterParser(text).filter().with_context(|| format!("the filter {}", escaped(text)));
        filters.iter().map(parse).collect::<Result<_>>().map(Self)
    }

    pub(super) fn matches(&self, record: &SnapshotRecord) -> bool {
        self.0.is_empty() || self.0.iter().any(|filter| filter.iter().all(|condition| condition.holds(record)))
    }
}

impl Condition {
    fn holds(&self, record: &SnapshotRecord) -> bool {
        let value = match self.field[0].as_str() {
            "kind" => Some(record.kind.name()),
            "name" => Some(record.name.as_str()),
            "parent" => Some(record.parent.as_str()),
            "labels" => record.labels.get(&self.field[1..].join(".")).map(String::as_str),
            _ => None,
        };
        match &self.operator {
            Operator::Present => value.is_some(),
            Operator::Equal(wanted) => value == Some(wanted),
            Operator::Unequal(unwanted) => value.unwrap_or_default() != unwanted,
            Operator::Matches(pattern) => pattern.is_match(value.unwrap_or_default()),
        }
    }
}

/// The parser holds the text that is left.
struct FilterParser<'t>(&'t str);

impl FilterParser<'_> {
    fn filter(mut self) -> Result<Vec<Condition>> {
        if self.0.is_empty() {
            return Ok(Vec::new());
        }
        let mut conditions = vec![self.condition()?];
        while self.skip(",") {
            conditions.push(self.condition()?);
        }
        ensure!(self.0.is_empty(), Refused, "a comma or an operator should come before {}", escaped(self.0));
        Ok(conditions)
    }

    fn condition(&mut self) -> Result<Condition> {
        let mut field = vec![self.name()?];
        while self.skip(".") {
            field.push(self.name()?);
        }
        let operator = if self.skip("==") {
            Operator::Equal(self.value()?)
        } else if self.skip("!=") {
            Operator::Unequal(self.value()?)
        } else if self.skip("~=") {
            Operator::Matches(self.pattern()?)
        } else {
            Operator::Present
        };
        Ok(Condition { field, operator })
    }

    /// Skips spaces, and `token` if it comes next.
    fn skip(&mut self, token: &str) -> bool {
        self.0 = self.0.trim_start();
        let Some(rest) = self.0.strip_prefix(token) else { return false };
        self.0 = rest;
        true
    }

    fn word(&mut self, what: &str, belongs: impl Fn(char) -> bool) -> Result<String> {
        let (word, rest) = self.0.split_at(self.0.find(|next| !belongs(next)).unwrap_or(self.0.len()));
        ensure!(!word.is_empty(), Refused, "{what} is missing");
        self.0 = rest;
        Ok(word.to_owned())
    }

    fn name(&mut self) -> Result<String> {
        if self.skip("\"") {
            return self.quoted('"');
        }
        self.word("a field's name", |next| next.is_ascii_alphanumeric() || next == '_')
    }

    fn value(&mut self) -> Result<String> {
        if self.skip("\"") {
            return self.quoted('"');
        }
        self.word("a value", |next| next != ',' && !next.is_whitespace())
    }

    fn pattern(&mut self) -> Result<Regex> {
        let pattern = if self.skip("/") {
            self.quoted('/')?
        } else if self.skip("|") {
            self.quoted('|')?
        } else {
            self.value()?
        };
        Regex::new(&pattern).map_err(|cause| error!(Refused, "its regular expression is wrong: {cause}"))
    }

    fn next(&mut self) -> Result<char> {
        let next = self.0.chars().next().ok_or_else(|| error!(Refused, "a quote is not closed"))?;
        self.0 = &self.0[next.len_utf8()..];
        Ok(next)
    }

    /// Parses the rest of a string in Go's syntax, after its opening quote.
    fn quoted(&mut self, quote: char) -> Result<String> {
        let mut bytes = Vec::new();
        loop {
            match self.next()? {
                '\\' => self.escape(quote, &mut bytes)?,
                next if next == quote => return Ok(String::from_utf8_lossy(&bytes).into_owned()),
                next => bytes.extend(next.to_string().bytes()),
            }
        }
    }

    fn escape(&mut self, quote: char, bytes: &mut Vec<u8>) -> Result<()> {
        let out_of_range = || error!(Refused, "an escape is out of range");
        if self.0.starts_with(|next: char| next.is_digit(8)) {
            bytes.push(u8::try_from(self.number(3, 8)?).map_err(|_| out_of_range())?);
            return Ok(());
        }
        let meant = match self.next()? {
            'x' => {
                bytes.push(self.number(2, 16)? as u8);
                return Ok(());
            }
            'u' => char::from_u32(self.number(4, 16)?).ok_or_else(out_of_range)?,
            'U' => char::from_u32(self.number(8, 16)?).ok_or_else(out_of_range)?,
            'a' => '\x07',
            'b' => '\x08',
            'f' => '\x0c',
            'n' => '\n',
            'r' => '\r',
            't' => '\t',
            'v' => '\x0b',
            next if next == '\\' || next == quote => next,
            next => bail!(Refused, "\\{} is no escape", next.escape_debug()),
        };
        bytes.extend(meant.to_string().bytes());
        Ok(())
    }

    fn number(&mut self, digits: usize, radix: u32) -> Result<u32> {
        let mut number = 0;
        for _ in 0..digits {
            let digit = self.next()?.to_digit(radix).ok_or_else(|| error!(Refused, "an escape lacks a digit"))?;
            number = number * radix + digit;
        }
        Ok(number)
    }
}

#[cfg(test)]
mod tests {
    use super::super::protocol::{SnapshotKind, Timestamp, Usage};
    use super::*;

    fn admits(filters: &[&str]) -> Result<bool> {
        let labels = [("containerd.io/snapshot.ref", "sha256:ab"), ("a.b", "é \"x\",\t/")];
        let record = SnapshotRecord {
            name: "default/7/top".into(),
            id: 7,
            kind: SnapshotKind::Committed,
            parent: String::new(),
            labels: labels.map(|(key, value)| (key.into(), value.into())).into(),
            created: Timestamp::now(),
            updated: Timestamp::now(),
            usage: Usage::default(),
            stored: None,
        };
        let filters: Vec<_> = filters.iter().map(ToString::to_string).collect();
        Ok(Filters::parse(&filters)?.matches(&record))
    }

    #[test]
    fn all_conditions_of_one_filter_must_hold() {
        let matching = [
            "",
            r#"labels."containerd.io/snapshot.ref"==sha256:ab,parent=="""#,
            "kind == committed , name!=other",
            r#"labels.a.b=="\u00e9 \"x\",\t\057""#,
            r#"labels."a.b"=="\xc3\xa9 \"x\",\t/""#,
            r"name~=/^default\/[0-9]+/",
            "name~=|t/7/t|,name~=top$",
            "labels.a.b",
            "labels.absent!=x",
        ];
        for filter in matching {
            assert!(admits(&[filter]).unwrap(), "{filter}");
        }
        for filter in ["kind==active", "kind==committed,name==x", "labels.absent", r#"labels.absent=="""#, "size"] {
            assert!(!admits(&[filter]).unwrap(), "{filter}");
        }
    }

    #[test]
    fn one_of_several_filters_must_match() {
        assert!(admits(&[]).unwrap());
        assert!(admits(&["kind==view", "kind==committed"]).unwrap());
        assert!(!admits(&["kind==view", "kind==active"]).unwrap());
    }

    #[test]
    fn a_malformed_filter_is_refused() {
        let malformed = [
            "name=x",
            "name==",
            "==x",
            "name==a b",
            "name,",
            "labels.",
            "name~=(",
            r#"name=="open"#,
            r#"name=="\q""#,
            r#"name=="\777""#,
            r#"name=="\UFFFFFFFF""#,
        ];
        for filter in malformed {
            assert!(admits(&[filter]).is_err_and(|error| error.to_string().contains("the filter")), "{filter}");
        }
    }
}
