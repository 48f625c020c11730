//! AES-256-GCM under a key for each entry, which HKDF derives from the secret and the entry's id. So reading an entry
//! takes the secret and the very request, and its name in Redis gives away neither.

use aws_lc_rs::aead::{AES_256_GCM, Aad, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use aws_lc_rs::hkdf::{HKDF_SHA256, Prk, Salt};

use crate::Id;

pub(crate) struct Seal(Prk);

impl Seal {
    pub fn new(secret: &str) -> Self {
        Self(Salt::new(HKDF_SHA256, b"penstock cache 1").extract(secret.as_bytes()))
    }

    pub fn name(&self, id: &Id) -> Option<String> {
        let mut name = [0; 32];
        self.0
            .expand(&[b"name", id], HKDF_SHA256)
            .ok()?
            .fill(&mut name)
            .ok()?;
        Some(hex::encode(name))
    }

    fn key(&self, id: &Id) -> Option<LessSafeKey> {
        Some(LessSafeKey::new(UnboundKey::from(
            self.0.expand(&[b"key", id], &AES_256_GCM).ok()?,
        )))
    }

    /// The nonce comes last.
    pub fn close(&self, id: &Id, mut bytes: Vec<u8>) -> Option<Vec<u8>> {
        let mut nonce = [0; NONCE_LEN];
        aws_lc_rs::rand::fill(&mut nonce).ok()?;
        self.key(id)?
            .seal_in_place_append_tag(
                Nonce::assume_unique_for_key(nonce),
                Aad::empty(),
                &mut bytes,
            )
            .ok()?;
        bytes.extend(nonce);
        Some(bytes)
    }

    pub fn open(&self, id: &Id, mut bytes: Vec<u8>) -> Option<Vec<u8>> {
        let nonce =
            Nonce::try_assume_unique_for_key(&bytes.split_off(bytes.len().checked_sub(NONCE_LEN)?))
                .ok()?;
        let length = self
            .key(id)?
            .open_in_place(nonce, Aad::empty(), &mut bytes)
            .ok()?
            .len();
        bytes.truncate(length);
        Some(bytes)
    }
}

#[cfg(test)]
mod tests {
    use super::Seal;

    #[test]
    fn an_entry_of_format_1_is_found_and_opens() {
        let (seal, id) = (Seal::new("secret"), [1; 32]);
        assert_eq!(
            seal.name(&id).as_deref(),
            Some("980f156137c358d815cca838838fc1635d363cb399f0d532aab99a6381a88cff")
        );
        let sealed = hex::decode(
            "458e21e55c56608b7f90a3f7b1b9e2b356116ddc09c17be3d13de37e03ecedd4000000000000000000000000",
        );
        let entry = seal
            .open(&id, sealed.unwrap_or_default())
            .and_then(|it| crate::Entry::from_bytes(it.into()));
        assert_eq!(
            entry.map(|it| (it.about.model, it.body)),
            Some(("m".into(), "hi".into()))
        );
    }

    proptest::proptest! {
        #[test]
        fn only_the_same_secret_id_and_bytes_open(plain: Vec<u8>, place: usize) {
            let (seal, id) = (Seal::new("secret"), [1; 32]);
            let mut closed = seal.close(&id, plain.clone()).unwrap_or_default();
            assert_eq!(seal.open(&id, closed.clone()), Some(plain));
            assert_eq!((seal.open(&[2; 32], closed.clone()), Seal::new("other").open(&id, closed.clone())), (None, None));
            let at = place % closed.len();
            closed[at] ^= 1;
            assert_eq!(seal.open(&id, closed), None);
        }
    }
}
