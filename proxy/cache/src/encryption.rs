//! Encrypts what goes to Redis with AES-256-GCM, under a key for each reply.
//!
//! HKDF derives that key from the Gateway's secret and the request's fingerprint. So reading a
//! reply takes the secret and the very request, and its name in Redis gives away neither.

use aws_lc_rs::aead::{AES_256_GCM, Aad, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use aws_lc_rs::hkdf::{HKDF_SHA256, Prk, Salt};

use crate::Fingerprint;

pub(crate) struct Cipher(Prk);

impl Cipher {
    pub fn new(secret: &str) -> Self {
        let salt = Salt::new(HKDF_SHA256, b"penstock cache 1");
        Self(salt.extract(secret.as_bytes()))
    }

    /// Returns the name that a reply has in Redis.
    pub fn name(&self, request: &Fingerprint) -> Option<String> {
        let info = [&b"name"[..], request];
        let mut name = [0; 32];
        self.0
            .expand(&info, HKDF_SHA256)
            .ok()?
            .fill(&mut name)
            .ok()?;
        Some(hex::encode(name))
    }

    fn key(&self, request: &Fingerprint) -> Option<LessSafeKey> {
        let info = [&b"key"[..], request];
        let key = self.0.expand(&info, &AES_256_GCM).ok()?;
        Some(LessSafeKey::new(UnboundKey::from(key)))
    }

    /// Returns the ciphertext, then its tag, and last the nonce.
    pub fn encrypt(&self, request: &Fingerprint, mut bytes: Vec<u8>) -> Option<Vec<u8>> {
        let mut nonce = [0; NONCE_LEN];
        aws_lc_rs::rand::fill(&mut nonce).ok()?;
        self.key(request)?
            .seal_in_place_append_tag(
                Nonce::assume_unique_for_key(nonce),
                Aad::empty(),
                &mut bytes,
            )
            .ok()?;
        bytes.extend(nonce);
        Some(bytes)
    }

    pub fn decrypt(&self, request: &Fingerprint, mut bytes: Vec<u8>) -> Option<Vec<u8>> {
        let nonce = bytes.split_off(bytes.len().checked_sub(NONCE_LEN)?);
        let nonce = Nonce::try_assume_unique_for_key(&nonce).ok()?;
        let key = self.key(request)?;
        let length = key
            .open_in_place(nonce, Aad::empty(), &mut bytes)
            .ok()?
            .len();
        bytes.truncate(length);
        Some(bytes)
    }
}

#[cfg(test)]
mod tests {
    use super::Cipher;
    use crate::CachedReply;

    const REQUEST: [u8; 32] = [1; 32];

    #[test]
    fn a_reply_of_format_1_is_found_and_opens() {
        let cipher = Cipher::new("secret");
        assert_eq!(
            cipher.name(&REQUEST).unwrap(),
            "980f156137c358d815cca838838fc1635d363cb399f0d532aab99a6381a88cff"
        );

        let stored = hex::decode(
            "458e21e55c56608b7f90a3f7b1b9e2b356116ddc09c17be3d13de37e03ecedd4\
             000000000000000000000000",
        );
        let plain = cipher.decrypt(&REQUEST, stored.unwrap()).unwrap();
        let reply = CachedReply::from_bytes(plain.into()).unwrap();
        assert_eq!(reply.metadata.model, "m");
        assert_eq!(reply.body, "hi");
    }

    proptest::proptest! {
        #[test]
        fn only_the_same_secret_request_and_bytes_decrypt(plain: Vec<u8>, place: usize) {
            let cipher = Cipher::new("secret");
            let mut encrypted = cipher.encrypt(&REQUEST, plain.clone()).unwrap();
            assert_eq!(cipher.decrypt(&REQUEST, encrypted.clone()), Some(plain));
            assert_eq!(cipher.decrypt(&[2; 32], encrypted.clone()), None);
            assert_eq!(Cipher::new("other").decrypt(&REQUEST, encrypted.clone()), None);

            let damaged = place % encrypted.len();
            encrypted[damaged] ^= 1;
            assert_eq!(cipher.decrypt(&REQUEST, encrypted), None);
        }
    }
}
