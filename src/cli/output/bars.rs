//! Bars that show one figure beside another.

use crate::cli::environment::Environment;

/// The characters that bars are drawn with.
#[derive(Clone, Copy)]
pub struct Bars {
    solid: char,
    light: char,
}

impl Bars {
    /// Blocks if the locale is one of UTF-8, and ASCII otherwise.
    pub fn new(environment: &Environment) -> Self {
        let locale = ["LC_ALL", "LC_CTYPE", "LANG"].iter().find_map(|name| environment.text(name));
        let locale = locale.unwrap_or_default().to_lowercase();
        if locale.contains("utf-8") || locale.contains("utf8") {
            Self { solid: '█', light: '░' }
        } else {
            Self { solid: '#', light: '.' }
        }
    }

    /// A bar that fills `width` columns if `value` is `largest`, with spaces after it.
    pub fn draw(self, value: u64, largest: u64, width: usize) -> String {
        self.draw_on_top(0, value, largest, width)
    }

    /// The same, after a light part for `base`.
    pub fn draw_on_top(self, base: u64, value: u64, largest: u64, width: usize) -> String {
        let columns = |bytes: u64| {
            ((bytes as f64 / largest.max(1) as f64 * width as f64).round() as usize).min(width)
        };
        let light = columns(base);
        let solid = columns(base.saturating_add(value)) - light;
        let bar = self.light.to_string().repeat(light) + &self.solid.to_string().repeat(solid);
        format!("{bar:<width$}")
    }
}
