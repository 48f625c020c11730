//! `fallbacks` and `default_fallbacks`.

use std::collections::HashMap;

use crate::Result;
use crate::source::Field;

/// How many fallbacks deep LiteLLM goes, unless it is told.
const DEFAULT_DEPTH: u64 = 5;

pub struct Fallbacks<'a> {
    /// The names that have fallbacks of their own, each with its list.
    pub names: Vec<(&'a str, Field<'a>)>,
    lists: HashMap<&'a str, Field<'a>>,
    default: Field<'a>,
    pub depth: u64,
}

impl<'a> Fallbacks<'a> {
    pub fn read(router: &Field<'a>, litellm_settings: &Field<'a>) -> Result<Self> {
        let setting = |name| router.get(name).or(litellm_settings.get(name));
        let mut names = Vec::new();
        let mut lists = HashMap::new();
        for item in setting("fallbacks").items()? {
            if !item.is_mapping() {
                return Err(item.error(
                    "must name a model and its fallbacks; write it as in {gpt-4o: [claude]}",
                ));
            }
            for (name, list) in item.entries()? {
                list.if_unread("no imported model has this name, or an earlier entry has it too");
                if lists.contains_key(name) {
                    continue;
                }
                lists.insert(name, list.clone());
                if name != "*" {
                    names.push((name, list));
                }
            }
        }

        let mut default = setting("default_fallbacks");
        if let Some(for_any_name) = lists.remove("*") {
            default = for_any_name.or(default);
        }
        let depth = setting("max_fallbacks").count()?.unwrap_or(DEFAULT_DEPTH);
        Ok(Self {
            names,
            lists,
            default,
            depth,
        })
    }

    /// Returns the list for a name that stands for `group`, if it has one of its own.
    pub fn own(&self, name: &str, group: &str) -> Option<&Field<'a>> {
        let without_provider = name.split_once('/').map(|(_, model)| model);
        [Some(name), Some(group), without_provider]
            .into_iter()
            .flatten()
            .find_map(|name| self.lists.get(name))
    }

    pub fn of(&self, name: &str, group: &str) -> Result<Vec<Field<'a>>> {
        self.own(name, group).unwrap_or(&self.default).items()
    }
}
