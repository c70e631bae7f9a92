//! The hybrid exchange, X25519 and ML-KEM-768, that turns `ck1` into the forward-secret `ck2`.

use ml_kem::ml_kem_768::{DecapsulationKey, EncapsulationKey};
use ml_kem::{Decapsulate, Encapsulate, KeyExport};
use rand::CryptoRng;
use sha2::{Digest, Sha256};
use x25519_dalek::{EphemeralSecret, PublicKey, SharedSecret, StaticSecret};
use zeroize::Zeroizing;

use crate::fep::Key;

/// The client's share: an ML-KEM-768 encapsulation key.
pub(crate) const CLIENT_SHARE_LEN: usize = 1184;
/// The bridge's share: `Y`, then an ML-KEM-768 ciphertext.
pub(crate) const BRIDGE_SHARE_LEN: usize = 32 + 1088;

/// A hash of everything that the two sides have said.
#[derive(Default)]
pub(crate) struct Transcript(Sha256);

impl Transcript {
    /// Adds one item behind its length, so that no bytes can move from one item to the next.
    pub(crate) fn add(&mut self, item: &[u8]) {
        self.0.update((item.len() as u16).to_be_bytes());
        self.0.update(item);
    }
}

/// The two fresh secrets, joined.
pub(crate) struct Agreed(Zeroizing<[u8; 64]>);

impl Agreed {
    fn new(dh: &SharedSecret, kem: Zeroizing<ml_kem::SharedKey>) -> Option<Self> {
        let mut both = Zeroizing::new([0; 64]);
        both[..32].copy_from_slice(dh.as_bytes());
        both[32..].copy_from_slice(&kem);
        dh.was_contributory().then_some(Self(both))
    }

    /// `ck2`.
    pub(crate) fn session_key(self, ck1: &Key, transcript: Transcript) -> Key {
        ck1.mix(&*self.0, &[b"schlep session", &transcript.0.finalize()])
    }
}

/// A client that has sent its share and awaits the bridge's.
pub(crate) struct Offer {
    ephemeral: StaticSecret,
    kem: DecapsulationKey,
}

impl Offer {
    /// Returns the offer and the share to send. `ephemeral` is the key of the opening.
    pub(crate) fn new(ephemeral: StaticSecret, rng: &mut impl CryptoRng) -> (Self, Vec<u8>) {
        let mut seed = Zeroizing::new(ml_kem::Seed::default());
        rng.fill_bytes(&mut seed);
        let kem = DecapsulationKey::from_seed(*seed);
        let share = kem.encapsulation_key().to_bytes().to_vec();
        (Self { ephemeral, kem }, share)
    }

    pub(crate) fn finish(&self, bridge_share: &[u8]) -> Option<Agreed> {
        let (public, ciphertext) = bridge_share.split_first_chunk::<32>()?;
        let kem = Zeroizing::new(self.kem.decapsulate(ciphertext.try_into().ok()?));
        Agreed::new(
            &self.ephemeral.diffie_hellman(&PublicKey::from(*public)),
            kem,
        )
    }
}

/// The bridge's step. Returns the secrets and the share to send.
pub(crate) fn answer(
    client: &PublicKey,
    client_share: &[u8],
    rng: &mut impl CryptoRng,
) -> Option<(Agreed, Vec<u8>)> {
    let encapsulation_key = EncapsulationKey::new(client_share.try_into().ok()?).ok()?;
    let ephemeral = EphemeralSecret::random_from_rng(rng);
    let (ciphertext, kem) = encapsulation_key.encapsulate_with_rng(rng);
    let share = [&PublicKey::from(&ephemeral).as_bytes()[..], &ciphertext].concat();
    Some((
        Agreed::new(&ephemeral.diffie_hellman(client), Zeroizing::new(kem))?,
        share,
    ))
}

#[cfg(test)]
mod tests {
    use rand::SeedableRng;

    use super::*;
    use crate::shape::Rng;

    fn session_key(agreed: Agreed, said: &[u8]) -> [u8; 32] {
        let mut transcript = Transcript::default();
        transcript.add(said);
        *agreed
            .session_key(&Key::from_bytes([1; 32]), transcript)
            .as_bytes()
    }

    #[test]
    fn session_key_depends_on_both_secrets_and_the_transcript() {
        let mut rng = Rng::seed_from_u64(1);
        let x = StaticSecret::random_from_rng(&mut rng);
        let (offer, share) = Offer::new(x.clone(), &mut rng);
        let (agreed, reply) = answer(&PublicKey::from(&x), &share, &mut rng).unwrap();
        assert_eq!(
            (share.len(), reply.len()),
            (CLIENT_SHARE_LEN, BRIDGE_SHARE_LEN)
        );

        let key = session_key(agreed, b"said");
        assert_eq!(session_key(offer.finish(&reply).unwrap(), b"said"), key);
        assert_ne!(session_key(offer.finish(&reply).unwrap(), b"other"), key);
        for at in [0, 32] {
            let mut altered = reply.clone();
            altered[at] ^= 1;
            assert_ne!(session_key(offer.finish(&altered).unwrap(), b"said"), key);
        }
    }

    #[test]
    fn all_zero_secrets_and_bad_shares_are_refused() {
        let mut rng = Rng::seed_from_u64(2);
        let x = StaticSecret::random_from_rng(&mut rng);
        let public = PublicKey::from(&x);
        let (offer, share) = Offer::new(x, &mut rng);
        assert!(answer(&[0; 32].into(), &share, &mut rng).is_none());
        assert!(answer(&public, &[0xff; CLIENT_SHARE_LEN], &mut rng).is_none());
        assert!(answer(&public, &share[1..], &mut rng).is_none());

        let (_, mut reply) = answer(&public, &share, &mut rng).unwrap();
        reply[..32].fill(0);
        assert!(offer.finish(&reply).is_none());
    }
}
