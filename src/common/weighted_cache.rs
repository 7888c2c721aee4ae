//! The one cache for values of unequal size.

use std::hash::Hash;

use lru::LruCache;

struct Weighed<V> {
    value: V,
    weight: usize,
}

/// Keeps the values that were used last, up to a total weight. The newest stays whatever it weighs.
pub struct WeightedCache<K, V> {
    entries: LruCache<K, Weighed<V>>,
    weight: usize,
    limit: usize,
}

impl<K: Hash + Eq, V> WeightedCache<K, V> {
    pub fn new(limit: usize) -> Self {
        Self { entries: LruCache::unbounded(), weight: 0, limit }
    }

    pub fn contains(&self, key: &K) -> bool {
        self.entries.contains(key)
    }

    /// The value, which is then the last to go.
    pub fn get(&mut self, key: &K) -> Option<&mut V> {
        self.entries.get_mut(key).map(|entry| &mut entry.value)
    }

    /// The value, without counting that as a use.
    pub fn peek(&mut self, key: &K) -> Option<&mut V> {
        self.entries.peek_mut(key).map(|entry| &mut entry.value)
    }

    pub fn remove(&mut self, key: &K) -> Option<V> {
        let entry = self.entries.pop(key)?;
        self.weight -= entry.weight;
        Some(entry.value)
    }

    /// Adds or replaces a value. Returns those that have had to make way for it.
    pub fn insert(&mut self, key: K, value: V, weight: usize) -> Vec<V> {
        let mut evicted = Vec::from_iter(self.remove(&key));
        evicted.extend(self.make_room(weight));
        self.weight += weight;
        self.entries.put(key, Weighed { value, weight });
        evicted
    }

    /// Takes out values until others of this `weight` would fit, and returns them.
    pub fn make_room(&mut self, weight: usize) -> Vec<V> {
        let mut evicted = Vec::new();
        while self.weight + weight > self.limit
            && let Some((_, oldest)) = self.entries.pop_lru()
        {
            self.weight -= oldest.weight;
            evicted.push(oldest.value);
        }
        evicted
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_least_recently_used_make_way() {
        let mut cache = WeightedCache::new(10);
        for name in ["a", "b", "c"] {
            assert!(cache.insert(name, name, 3).is_empty());
        }
        cache.get(&"a");
        cache.peek(&"b");
        assert_eq!(cache.insert("d", "d", 5), ["b", "c"]);
        assert_eq!(cache.insert("d", "new d", 7), ["d"]);
        assert_eq!(cache.insert("huge", "huge", 99), ["a", "new d"]);
        assert_eq!(cache.remove(&"huge"), Some("huge"));
        assert_eq!(cache.weight, 0);
    }
}
