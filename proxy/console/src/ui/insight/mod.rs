//! The pages that read the request log and the proxy's live state.

use super::Pages;

pub(super) fn pages(pages: Pages) -> Pages {
    pages
}
