//! Turns a segment whose streams have been decoded into its plain content and its recipe. That is
//! slow, and any thread may do it.

use super::containers::Framed;
use super::matcher::Chains;
use super::predict::{Prediction, Sample, USUAL_LEVEL};
use super::recipe::{Deflation, RecipeStep, SegmentRecipe};

pub(super) enum Fragment {
    Verbatim {
        len: usize,
    },
    Deflated {
        framed: Box<Framed>,
        /// Known only for a stream that spans several segments.
        level: Option<u8>,
    },
}

/// A segment before its tokens have been compared with the matcher's.
#[derive(Default)]
pub struct Draft {
    pub(super) original: Vec<u8>,
    pub(super) fragments: Vec<Fragment>,
    pub(super) plain_len: usize,
    foreign_len: usize,
}

/// A stretch of a file, taken apart. It has not been rebuilt yet.
#[derive(Default)]
pub struct UnpackedSegment {
    pub original: Vec<u8>,
    /// It begins with the recipe's history.
    pub plain: Vec<u8>,
    /// `None` if the plain content is the original.
    pub recipe: Option<SegmentRecipe>,
    /// Whether its plain content is just what `gunzip` would make of it.
    pub is_gunzipped: bool,
    /// Whether its last stream is still to end.
    pub ends_in_stream: bool,
    /// How many of the original bytes have been unpacked, and how many are from another compressor.
    pub(super) unpacked_len: usize,
    pub(super) foreign_len: usize,
}

impl UnpackedSegment {
    /// How much of the plain content belongs to the segment before.
    pub fn history_len(&self) -> usize {
        self.recipe.as_ref().map_or(0, |recipe| recipe.history_len as usize)
    }

    /// The same bytes, to be stored as they are.
    pub fn into_verbatim(self) -> Self {
        Self { plain: self.original.clone(), original: self.original, ..Self::default() }
    }
}

impl Draft {
    pub(super) fn add(&mut self, original: &[u8], fragment: Fragment) {
        self.original.extend_from_slice(original);
        self.plain_len += match &fragment {
            Fragment::Verbatim { len } => *len,
            Fragment::Deflated { framed, .. } => framed.stretch.plain.len(),
        };
        match (self.fragments.last_mut(), fragment) {
            (Some(Fragment::Verbatim { len }), Fragment::Verbatim { len: more }) => *len += more,
            (_, fragment) => self.fragments.push(fragment),
        }
    }

    pub(super) fn add_verbatim(&mut self, original: &[u8]) {
        if !original.is_empty() {
            self.add(original, Fragment::Verbatim { len: original.len() });
        }
    }

    /// Adds the first stretch of a stream that has failed its trial.
    pub(super) fn add_foreign(&mut self, original: &[u8]) {
        self.foreign_len += original.len();
        self.add_verbatim(original);
    }

    pub fn finish(self) -> UnpackedSegment {
        let mut segment = UnpackedSegment {
            plain: Vec::with_capacity(self.plain_len),
            is_gunzipped: true,
            foreign_len: self.foreign_len,
            ..UnpackedSegment::default()
        };
        let mut recipe = SegmentRecipe { history_len: 0, steps: Vec::new() };
        let mut predictor = Predictor { chains: None, latest_level: USUAL_LEVEL };
        let mut offset = 0;
        for fragment in self.fragments {
            let (len, predicted) = match fragment {
                Fragment::Verbatim { len } => (len, None),
                Fragment::Deflated { framed, level } => {
                    let prediction = predictor.predict(&framed, level);
                    if prediction.is_none() {
                        segment.foreign_len += framed.original_len;
                    }
                    (framed.original_len, prediction.map(|prediction| (framed, prediction)))
                }
            };
            if let Some((framed, prediction)) = predicted {
                segment.plain.extend_from_slice(&framed.stretch.plain);
                segment.unpacked_len += len;
                segment.is_gunzipped &= framed.is_sound_gzip;
                segment.ends_in_stream = framed.stretch.last_bits.is_none();
                recipe.history_len += framed.stretch.history_len as u32;
                recipe.steps.push(RecipeStep::Deflate(Box::new(deflation(*framed, prediction))));
            } else {
                segment.plain.extend_from_slice(&self.original[offset..][..len]);
                segment.is_gunzipped = false;
                recipe.steps.push(RecipeStep::Copy { len: len as u32 });
            }
            offset += len;
        }
        segment.recipe = (segment.unpacked_len > 0).then_some(recipe);
        UnpackedSegment { original: self.original, ..segment }
    }
}

/// Predicts the streams of one segment, which mostly have the same level.
struct Predictor {
    /// Made for the first stream.
    chains: Option<Chains>,
    latest_level: u8,
}

impl Predictor {
    fn predict(&mut self, framed: &Framed, known_level: Option<u8>) -> Option<Prediction> {
        let chains = self.chains.get_or_insert_default();
        let all = Sample::of(&framed.stretch, usize::MAX);
        let mut prediction = all.predict(chains, known_level.unwrap_or(self.latest_level));
        // To give up one stretch of a long stream is to give up all the rest.
        if let (None, Some(level)) = (&prediction, known_level) {
            prediction = all.predict_roughly(chains, level);
        }
        prediction.inspect(|prediction| self.latest_level = prediction.level)
    }
}

fn deflation(Framed { stretch, insertions, .. }: Framed, prediction: Prediction) -> Deflation {
    Deflation {
        plain_len: (stretch.plain.len() - stretch.history_len) as u32,
        level: prediction.level,
        first_bits: stretch.first_bits,
        starts_in_block: stretch.starts_in_block,
        blocks: stretch.blocks,
        ends_in_block: stretch.ends_in_block,
        last_bits: stretch.last_bits.unwrap_or_default(),
        exceptions: prediction.exceptions,
        insertions,
    }
}
