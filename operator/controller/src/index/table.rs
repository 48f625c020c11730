//! A mirror of the objects of one kind, with one row for each.

use std::collections::BTreeMap;
use std::sync::{Mutex, MutexGuard, PoisonError};

use kube::ResourceExt;
use kube::runtime::watcher::Event;

/// Rows by namespace and name. A namespace without rows has no entry.
type Rows<T> = BTreeMap<String, BTreeMap<String, T>>;

pub(super) struct Table<T> {
    rows: Mutex<Rows<T>>,
    /// The rows of a list that is still arriving. They replace the others in one step.
    listing: Mutex<Rows<T>>,
}

/// One row before and after an event. It is `None` while the row does not exist.
pub(super) struct RowChange<T> {
    pub namespace: String,
    pub before: Option<T>,
    pub after: Option<T>,
}

impl<T> Default for Table<T> {
    fn default() -> Self {
        Self {
            rows: Mutex::default(),
            listing: Mutex::default(),
        }
    }
}

impl<T: Clone> Table<T> {
    pub fn get(&self, namespace: &str, name: &str) -> Option<T> {
        lock(&self.rows).get(namespace)?.get(name).cloned()
    }

    /// Returns what `pick` makes of each row of a namespace, given its name.
    pub fn select<R>(&self, namespace: &str, pick: impl Fn(&str, &T) -> Option<R>) -> Vec<R> {
        let rows = lock(&self.rows);
        let rows = rows.get(namespace).into_iter().flatten();
        rows.filter_map(|(name, row)| pick(name, row)).collect()
    }

    /// Changes a row, if it exists.
    pub fn update(&self, namespace: &str, name: &str, change: impl FnOnce(&mut T)) {
        if let Some(rows) = lock(&self.rows).get_mut(namespace)
            && let Some(row) = rows.get_mut(name)
        {
            change(row);
        }
    }

    /// Applies one event of a watch, and returns the rows that it may have changed.
    ///
    /// `read` makes a row from an object and its earlier row, or returns `None` to leave it out.
    pub fn feed<K: kube::Resource>(
        &self,
        event: &Event<K>,
        read: impl Fn(&K, Option<&T>) -> Option<T>,
    ) -> Vec<RowChange<T>> {
        let object = match event {
            Event::Init => {
                lock(&self.listing).clear();
                return Vec::new();
            }
            Event::InitDone => return self.finish_listing(),
            Event::InitApply(object) | Event::Apply(object) | Event::Delete(object) => object,
        };
        let namespace = object.namespace().unwrap_or_default();
        let name = object.name_any();
        let before = self.get(&namespace, &name);
        let after = match event {
            Event::Delete(_) => None,
            _ => read(object, before.as_ref()),
        };

        if matches!(event, Event::InitApply(_)) {
            set(&mut lock(&self.listing), &namespace, name, after);
            return Vec::new();
        }
        set(&mut lock(&self.rows), &namespace, name, after.clone());
        vec![RowChange {
            namespace,
            before,
            after,
        }]
    }

    fn finish_listing(&self) -> Vec<RowChange<T>> {
        let listed = std::mem::take(&mut *lock(&self.listing));
        let mut earlier = std::mem::replace(&mut *lock(&self.rows), listed.clone());

        let mut changes = Vec::new();
        for (namespace, rows) in listed {
            for (name, row) in rows {
                let earlier_rows = earlier.get_mut(&namespace);
                changes.push(RowChange {
                    namespace: namespace.clone(),
                    before: earlier_rows.and_then(|rows| rows.remove(&name)),
                    after: Some(row),
                });
            }
        }
        // What is left was deleted while the watch was away.
        for (namespace, rows) in earlier {
            changes.extend(rows.into_values().map(|row| RowChange {
                namespace: namespace.clone(),
                before: Some(row),
                after: None,
            }));
        }
        changes
    }

    #[cfg(test)]
    pub fn is_empty(&self) -> bool {
        lock(&self.rows).is_empty() && lock(&self.listing).is_empty()
    }
}

fn set<T>(table: &mut Rows<T>, namespace: &str, name: String, row: Option<T>) {
    let rows = table.entry(namespace.to_owned()).or_default();
    match row {
        Some(row) => rows.insert(name, row),
        None => rows.remove(&name),
    };
    if rows.is_empty() {
        table.remove(namespace);
    }
}

/// Takes a lock even after a panic. Each change to the index leaves it whole.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
