//! Images, documents and audio in a request.

use crate::Unfit;

#[derive(Debug)]
pub(crate) struct Media {
    pub kind: MediaKind,
    pub source: Source,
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
pub(crate) enum Source {
    Base64 { media_type: String, data: String },
    Url(String),
}

impl Media {
    pub fn new(kind: MediaKind, source: Source) -> Self {
        Self {
            kind,
            source,
            name: None,
            detail: None,
        }
    }

    /// From a URL, or from a data URL in base64.
    pub fn at(kind: MediaKind, url: String) -> Self {
        let inline = url
            .strip_prefix("data:")
            .and_then(|rest| rest.split_once(";base64,"));
        let inline = inline.map(|(media_type, data)| Source::Base64 {
            media_type: media_type.to_owned(),
            data: data.to_owned(),
        });
        Self::new(kind, inline.unwrap_or(Source::Url(url)))
    }

    /// From OpenAI's `file_data`, which is a data URL or bare base64.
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
            Source::Base64 { media_type, data } => format!("data:{media_type};base64,{data}"),
            Source::Url(url) => url,
        }
    }

    pub fn unfit(&self) -> Unfit {
        let by_url = if matches!(self.source, Source::Url(_)) {
            " by URL"
        } else {
            ""
        };
        let kind = format!("{:?}", self.kind).to_lowercase();
        Unfit::feature(format_args!("{kind} input{by_url}"))
    }
}
