//! The sidebar: which pages there are, and what a caller needs in order to see each.

use penstock_manage::Capability::{self, Call, Configure, Inspect, Keys, Members, Read};

use super::Layout;

struct MenuItem {
    title: &'static str,
    path: &'static str,
    needs: Capability,
}

struct MenuGroup {
    heading: &'static str,
    items: &'static [MenuItem],
}

const fn item(title: &'static str, path: &'static str, needs: Capability) -> MenuItem {
    MenuItem { title, path, needs }
}

const MENU: &[MenuGroup] = &[
    MenuGroup {
        heading: "Traffic",
        items: &[
            item("Overview", "/ui", Read),
            item("Requests", "/ui/requests", Read),
            item("Sessions", "/ui/sessions", Read),
            item("Users", "/ui/users", Read),
            item("Properties", "/ui/properties", Read),
            item("Guardrails", "/ui/guardrails", Read),
        ],
    },
    MenuGroup {
        heading: "Routing",
        items: &[
            item("Routes", "/ui/routes", Read),
            item("Experiments", "/ui/experiments", Read),
            item("Providers", "/ui/providers", Inspect),
            item("Playground", "/ui/playground", Call),
        ],
    },
    MenuGroup {
        heading: "Changes",
        items: &[
            item("Releases", "/ui/releases", Inspect),
            item("Configuration", "/ui/config", Configure),
        ],
    },
    MenuGroup {
        heading: "Organisation",
        items: &[
            item("Projects", "/ui/projects", Read),
            item("Limits", "/ui/limits", Read),
            item("Keys", "/ui/keys", Keys),
            item("Members", "/ui/members", Members),
            item("Audit log", "/ui/audit", Members),
        ],
    },
];

/// The links under one heading, as one caller sees them.
pub(super) struct LinkGroup {
    pub heading: &'static str,
    pub links: Vec<Link>,
}

pub(super) struct Link {
    pub title: &'static str,
    pub href: String,
    pub is_current: bool,
}

impl Layout {
    /// Returns the path of the list that this page belongs to. The project switcher goes there,
    /// since one project's detail page does not exist in another.
    pub fn section(&self) -> &'static str {
        let items = MENU.iter().flat_map(|group| group.items);
        items
            .map(|item| item.path)
            .filter(|path| self.path.starts_with(path))
            .max_by_key(|path| path.len())
            .unwrap_or("/ui")
    }

    /// Returns the pages that this caller can open, under their headings.
    pub fn navigation(&self) -> Vec<LinkGroup> {
        let mut groups = Vec::new();
        for group in MENU {
            let allowed = group.items.iter().filter(|item| self.may(item.needs));
            let links: Vec<Link> = allowed.map(|item| self.link_to(item)).collect();
            if !links.is_empty() {
                groups.push(LinkGroup {
                    heading: group.heading,
                    links,
                });
            }
        }
        groups
    }

    /// Returns the title of this page's section, for the browser's tab.
    pub fn title(&self) -> Option<&'static str> {
        let mut items = MENU.iter().flat_map(|group| group.items);
        let current = items.find(|item| self.may(item.needs) && self.is_current(item))?;
        Some(current.title)
    }

    fn link_to(&self, item: &MenuItem) -> Link {
        Link {
            title: item.title,
            href: self.link(item.path),
            is_current: self.is_current(item),
        }
    }

    fn is_current(&self, item: &MenuItem) -> bool {
        // Every path starts with the overview's, so that one must match exactly.
        if item.path == "/ui" {
            self.path == item.path
        } else {
            self.section() == item.path
        }
    }
}
