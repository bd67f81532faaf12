//! Hashes that are the same in every run and every release.

/// A hash of some parts. Where one ends and the next begins counts too.
pub(crate) fn of(parts: impl IntoIterator<Item = impl AsRef<[u8]>>) -> u64 {
    wide(parts) as u64
}

pub(crate) fn wide(parts: impl IntoIterator<Item = impl AsRef<[u8]>>) -> u128 {
    let mut hasher = blake3::Hasher::new();
    for part in parts {
        hasher.update(&(part.as_ref().len() as u64).to_le_bytes()).update(part.as_ref());
    }
    let hash: [u8; 32] = hasher.finalize().into();
    u128::from_le_bytes(std::array::from_fn(|at| hash[at]))
}
