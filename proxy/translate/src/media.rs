//! Images, documents and audio in a request.

use crate::Untranslatable;

#[derive(Debug)]
pub(crate) struct Media {
    pub kind: MediaKind,
    pub source: MediaSource,
    pub name: Option<String>,
    pub detail: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum MediaKind {
    Image,
    Document,
    Audio,
}

#[derive(Debug)]
pub(crate) enum MediaSource {
    Base64 { media_type: String, data: String },
    Url(String),
}

impl Media {
    pub fn new(kind: MediaKind, source: MediaSource) -> Self {
        Self {
            kind,
            source,
            name: None,
            detail: None,
        }
    }

    /// Reads media from a URL, or from a data URL in base64.
    pub fn at(kind: MediaKind, url: String) -> Self {
        let inline = url
            .strip_prefix("data:")
            .and_then(|rest| rest.split_once(";base64,"));
        let inline = inline.map(|(media_type, data)| MediaSource::Base64 {
            media_type: media_type.to_owned(),
            data: data.to_owned(),
        });
        Self::new(kind, inline.unwrap_or(MediaSource::Url(url)))
    }

    /// Reads OpenAI's `file_data`, which is a data URL or bare base64.
    pub fn file(data: String, name: Option<String>) -> Self {
        let url = if data.starts_with("data:") {
            data
        } else {
            format!("data:application/pdf;base64,{data}")
        };
        Self {
            name,
            ..Self::at(MediaKind::Document, url)
        }
    }

    pub fn url(self) -> String {
        match self.source {
            MediaSource::Base64 { media_type, data } => format!("data:{media_type};base64,{data}"),
            MediaSource::Url(url) => url,
        }
    }

    pub fn untranslatable(&self) -> Untranslatable {
        let by_url = if matches!(self.source, MediaSource::Url(_)) {
            " by URL"
        } else {
            ""
        };
        let kind = format!("{:?}", self.kind).to_lowercase();
        Untranslatable::feature(format_args!("{kind} input{by_url}"))
    }
}
