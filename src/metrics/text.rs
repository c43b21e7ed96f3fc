//! The names and meanings of the metrics, and their text for Prometheus. docs/monitoring.md lists the same.

use prometheus::proto::{Bucket, Counter, Gauge, Histogram, LabelPair, Metric, MetricFamily, MetricType};

use super::Figure::{self, *};
use super::{BUCKET_MICROS, TIMING_WORDS, Timed};

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Process {
    Mount,
    Snapshotter,
}

/// The figures of one process.
pub(crate) struct Sample {
    pub(crate) process: Process,
    /// The value of the label `process`, on an endpoint that has several.
    pub(crate) label: Option<&'static str>,
    /// A process that has not answered has none.
    pub(crate) figures: Option<Vec<u64>>,
}

/// The values of a metric's label, each with what it counts.
type ByLabel<T> = (&'static str, &'static [(&'static str, T)]);

enum Values {
    Counter(Figure),
    Counters(ByLabel<Figure>),
    Gauge(Figure),
    Timings(ByLabel<Timed>),
    Up,
}

const ALL: &[Process] = &[Process::Mount, Process::Snapshotter];
const MOUNT: &[Process] = &[Process::Mount];
const NODE: &[Process] = &[Process::Snapshotter];

const REQUESTS: &[(&str, Timed)] = &[
    ("lookup", Timed::Lookup),
    ("getattr", Timed::Getattr),
    ("read", Timed::Read),
    ("readdir", Timed::Readdir),
    ("readlink", Timed::Readlink),
    ("open", Timed::Open),
    ("xattr", Timed::Xattr),
    ("other", Timed::OtherRequest),
];
const CALLS: &[(&str, Timed)] = &[
    ("prepare", Timed::Prepare),
    ("commit", Timed::Commit),
    ("apply", Timed::Apply),
    ("remove", Timed::Remove),
    ("other", Timed::OtherCall),
];
const WAYS: &[(&str, Figure)] =
    &[("stored", StoredLayers), ("lazy", LazyLayers), ("imported", ImportedLayers), ("unpacked", UnpackedLayers)];
const RESULTS: &[(&str, Figure)] = &[("whole", WholeFills), ("false", FalseFills), ("failed", FailedFills)];

/// Each metric's name after `mpkgfs_`, the processes that have it, its values, and its help.
#[rustfmt::skip]
const METRICS: &[(&str, &[Process], Values, &str)] = &[
    ("up", ALL, Values::Up, "Whether the process has answered."),
    ("request_duration_seconds", MOUNT, Values::Timings(("kind", REQUESTS)), "Time to answer the kernel's requests."),
    ("served_bytes_total", MOUNT, Values::Counter(ServedBytes), "File data given to the kernel."),
    ("fetched_bytes_total", ALL, Values::Counter(FetchedBytes), "Data fetched from pushed stores and packed copies."),
    ("cache_hit_bytes_total", ALL, Values::Counter(CachedBytes), "Data read from the cache without waiting for a fetch."),
    ("failed_checks_total", ALL, Values::Counter(FailedChecks), "Times that data was damaged, or did not match its digest."),
    ("failed_fetches_total", ALL, Values::Counter(FailedFetches), "Fetches that failed after all their attempts."),
    ("io_errors_total", MOUNT, Values::Counter(IoErrors), "Requests answered with EIO."),
    ("restarts_total", MOUNT, Values::Counter(Restarts), "Servers started because one had died."),
    ("memory_used_bytes", ALL, Values::Gauge(MemoryUsed), "Memory charged to the budget."),
    ("memory_budget_bytes", ALL, Values::Gauge(MemoryBudget), "The budget that --memory sets."),
    ("memory_resident_bytes", ALL, Values::Gauge(MemoryResident), "The resident size of the process."),
    ("cache_used_bytes", MOUNT, Values::Gauge(CacheUsed), "Fetched data in the cache."),
    ("cache_limit_bytes", MOUNT, Values::Gauge(CacheLimit), "The limit that --cache-size sets, or 0 if no cache is in use."),
    ("pending_fills", MOUNT, Values::Gauge(PendingFills), "Lazy layers, or stores with --fill, that are not whole."),
    ("pending_fill_bytes", MOUNT, Values::Gauge(PendingFillBytes), "What those have yet to get, uncompressed."),
    ("call_duration_seconds", NODE, Values::Timings(("kind", CALLS)), "Time to answer containerd's calls."),
    ("layers_total", NODE, Values::Counters(("way", WAYS)), "Layers that containerd has pulled, by how they came."),
    ("fills_total", NODE, Values::Counters(("result", RESULTS)), "Attempts to make a lazy layer whole, by their result."),
    ("freed_bytes_total", NODE, Values::Counter(FreedBytes), "Space freed in the repository after images were removed."),
];

fn label(name: &str, value: &str) -> LabelPair {
    let mut pair = LabelPair::default();
    pair.set_name(name.to_owned());
    pair.set_value(value.to_owned());
    pair
}

impl Sample {
    /// A mount of another release may have fewer words.
    fn word(&self, position: usize) -> u64 {
        self.figures.as_ref().and_then(|figures| figures.get(position)).copied().unwrap_or(0)
    }

    fn metric(&self, own_label: Option<LabelPair>) -> Metric {
        Metric::from_label(own_label.into_iter().chain(self.label.map(|value| label("process", value))).collect())
    }

    fn counter(&self, figure: Figure, own_label: Option<LabelPair>) -> Metric {
        let (mut metric, mut counter) = (self.metric(own_label), Counter::default());
        counter.set_value(self.word(figure as usize) as f64);
        metric.set_counter(counter);
        metric
    }

    fn gauge(&self, value: u64) -> Metric {
        let (mut metric, mut gauge) = (self.metric(None), Gauge::default());
        gauge.set_value(value as f64);
        metric.set_gauge(gauge);
        metric
    }

    fn histogram(&self, timed: Timed, own_label: LabelPair) -> Metric {
        let (word, mut count, mut buckets) = (|offset| self.word(timed.first_word() + offset), 0, Vec::new());
        for (offset, micros) in BUCKET_MICROS.into_iter().enumerate() {
            count += word(offset);
            let bucket = buckets.push_mut(Bucket::default());
            bucket.set_upper_bound(micros as f64 / 1e6);
            bucket.set_cumulative_count(count);
        }
        let (mut metric, mut histogram) = (self.metric(Some(own_label)), Histogram::default());
        histogram.set_bucket(buckets);
        histogram.set_sample_count(count + word(BUCKET_MICROS.len()));
        histogram.set_sample_sum(word(TIMING_WORDS - 1) as f64 / 1e9);
        metric.set_histogram(histogram);
        metric
    }

    fn metrics(&self, values: &Values) -> Vec<Metric> {
        match *values {
            Values::Up => vec![self.gauge(self.figures.is_some().into())],
            _ if self.figures.is_none() => Vec::new(),
            Values::Gauge(figure) => vec![self.gauge(self.word(figure as usize))],
            Values::Counter(figure) => vec![self.counter(figure, None)],
            Values::Counters((name, all)) => {
                all.iter().map(|&(value, figure)| self.counter(figure, Some(label(name, value)))).collect()
            }
            Values::Timings((name, all)) => {
                all.iter().map(|&(value, timed)| self.histogram(timed, label(name, value))).collect()
            }
        }
    }
}

pub(super) fn encode(samples: &[Sample]) -> String {
    let mut families = Vec::new();
    for (name, processes, values, help) in METRICS {
        let having = samples.iter().filter(|sample| processes.contains(&sample.process));
        let metrics: Vec<_> = having.flat_map(|sample| sample.metrics(values)).collect();
        if metrics.is_empty() {
            continue;
        }
        let family = families.push_mut(MetricFamily::default());
        family.set_name(format!("mpkgfs_{name}"));
        family.set_help((*help).to_owned());
        family.set_metric(metrics);
        family.set_field_type(match values {
            Values::Counter(_) | Values::Counters(_) => MetricType::COUNTER,
            Values::Gauge(_) | Values::Up => MetricType::GAUGE,
            Values::Timings(_) => MetricType::HISTOGRAM,
        });
    }
    prometheus::TextEncoder::new().encode_to_string(&families).expect("each family has a name and a metric")
}
