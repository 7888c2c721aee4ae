//! The keys by which one profile names others: `extends` and `copy-to`.

use std::collections::BTreeMap;

use serde::Deserialize;
use toml::{Spanned, Table, Value};

use super::Profile;

/// Of these a profile has only one, so its own takes the place of any that it would inherit.
const SECRET_KEYS: [&str; 3] = ["password-file", "password-command", "key-file"];

/// What is wrong, and at which byte of the file.
pub(super) struct Mistake {
    pub offset: usize,
    pub message: String,
}

impl From<toml::de::Error> for Mistake {
    fn from(error: toml::de::Error) -> Self {
        let offset = error.span().map_or(0, |span| span.start);
        Self { offset, message: error.message().to_owned() }
    }
}

#[derive(Deserialize)]
struct Profiles<T> {
    #[serde(default = "BTreeMap::new")]
    profiles: BTreeMap<String, T>,
}

/// Where a profile has the keys that are judged here.
#[derive(Deserialize)]
#[serde(rename_all = "kebab-case")]
struct Places {
    extends: Option<Spanned<String>>,
    copy_to: Option<Spanned<Value>>,
    hosts: Option<Spanned<Value>>,
}

/// The profiles of a file as they are written.
struct Written {
    tables: BTreeMap<String, Table>,
    places: BTreeMap<String, Places>,
}

/// The profiles of a file whose values are all valid, each with what it inherits.
pub(super) fn resolve(text: &str) -> Result<BTreeMap<String, Profile>, Mistake> {
    let written = Written {
        tables: toml::from_str::<Profiles<Table>>(text)?.profiles,
        places: toml::from_str::<Profiles<Places>>(text)?.profiles,
    };
    let mut profiles = BTreeMap::new();
    for name in written.tables.keys() {
        profiles.insert(name.clone(), written.with_inherited(name)?);
    }
    for (name, profile) in &profiles {
        if let Some(message) = fault_of_copies(name, &profiles) {
            let offset = written.offset_of(name, |places| &places.copy_to)?;
            return Err(Mistake { offset, message });
        }
        if profile.has_sources() && !profile.hosts.is_empty() {
            return Err(Mistake {
                offset: written.offset_of(name, |places| &places.hosts)?,
                message: format!(
                    "the profile {name:?} has sources, and `hosts` is for one that only does upkeep"
                ),
            });
        }
    }
    Ok(profiles)
}

impl Written {
    /// A profile's name, and then those of all that it extends.
    fn lineage<'a>(&'a self, name: &'a str) -> Result<Vec<&'a str>, Mistake> {
        let mut lineage = vec![name];
        let mut latest = name;
        while let Some(extends) = &self.places[latest].extends {
            let mistake = |message| Err(Mistake { offset: extends.span().start, message });
            latest = extends.get_ref();
            if !self.places.contains_key(latest) {
                return mistake(format!("there is no profile {latest:?} to extend"));
            }
            if lineage.contains(&latest) {
                return mistake(format!("`extends` leads in a circle, back to {latest:?}"));
            }
            lineage.push(latest);
        }
        Ok(lineage)
    }

    fn with_inherited(&self, name: &str) -> Result<Profile, Mistake> {
        let mut merged = Table::new();
        for ancestor in self.lineage(name)?.into_iter().rev() {
            let own = &self.tables[ancestor];
            if SECRET_KEYS.iter().any(|key| own.contains_key(*key)) {
                merged.retain(|key, _| !SECRET_KEYS.contains(&key));
            }
            merged.extend(own.clone());
        }
        Ok(merged.try_into()?)
    }

    /// Where a key stands that the profile has, or inherits.
    fn offset_of(
        &self,
        name: &str,
        key: impl Fn(&Places) -> &Option<Spanned<Value>>,
    ) -> Result<usize, Mistake> {
        let mut lineage = self.lineage(name)?.into_iter();
        let value = lineage.find_map(|ancestor| key(&self.places[ancestor]).as_ref());
        Ok(value.map_or(0, |value| value.span().start))
    }
}

/// What is wrong with the `copy-to` of the profile `name`, if anything is.
fn fault_of_copies(name: &str, profiles: &BTreeMap<String, Profile>) -> Option<String> {
    let own = &profiles[name];
    for (position, target) in own.copy_to.iter().enumerate() {
        let Some(other) = profiles.get(target) else {
            return Some(format!("there is no profile {target:?} to copy to"));
        };
        if copies_reach(target, name, profiles) {
            return Some(format!("`copy-to` leads in a circle, back to {name:?}"));
        }
        if other.repository.is_none() || other.repository == own.repository {
            return Some(format!(
                "the profile {target:?} needs a repository of its own to copy to"
            ));
        }
        if own.copy_to[..position].contains(target) {
            return Some(format!("`copy-to` names {target:?} twice"));
        }
    }
    None
}

/// Whether following `copy-to` from `start` comes to `goal`.
fn copies_reach(start: &str, goal: &str, profiles: &BTreeMap<String, Profile>) -> bool {
    let mut reached = vec![start];
    let mut followed = 0;
    while let Some(name) = reached.get(followed) {
        for target in profiles.get(*name).into_iter().flat_map(|profile| &profile.copy_to) {
            if !reached.contains(&target.as_str()) {
                reached.push(target);
            }
        }
        followed += 1;
    }
    reached.contains(&goal)
}
