//! Where the journal's segments are, in words.

use std::path::Path;

pub use gec_host::journal::{Place, Segment};

/// A sentence for each run of segments that are in the same place.
pub fn runs(segments: &[Segment]) -> Vec<String> {
    let sentence = |run: &[Segment]| {
        let (first, last) = (run.first()?, run.last()?);
        let (from, to) = (first.entries.start(), last.entries.end());
        let stored = run.iter().map(|segment| match segment.place {
            Place::Here { bytes } => bytes,
            _ => 0,
        });
        let size = match stored.sum::<u64>() {
            0 => String::new(),
            bytes => format!(", in {:.1} MB", bytes as f64 / 1e6),
        };
        Some(format!("Entries {from} to {to} {}{size}.", whereabouts(&first.place)))
    };
    let runs = segments.chunk_by(|a, b| whereabouts(&a.place) == whereabouts(&b.place));
    runs.filter_map(sentence).collect()
}

fn whereabouts(place: &Place) -> String {
    let directory = |path: &Path| path.parent().unwrap_or(path).display().to_string();
    match place {
        Place::Here { .. } => "are here".into(),
        Place::Unsealed => "are here, and wait to be sealed".into(),
        Place::Moved { to } => format!("have moved to {}", directory(to)),
        Place::Away { at } => format!("are away: they are not in {} now", directory(at)),
        Place::Missing => "are MISSING: put their segments back, or run `gec restore`".into(),
    }
}
