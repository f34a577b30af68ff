//! The bytes of a frame: two lengths, a head in postcard, and a raw body.

use serde::Serialize;
use serde::de::DeserializeOwned;

/// A frame up to its body.
pub fn encode(head: &impl Serialize, body_length: usize) -> Vec<u8> {
    let mut frame = postcard::to_extend(head, vec![0; 8]).expect("messages always serialize");
    let head_length = frame.len() as u32 - 8;

    frame[..4].copy_from_slice(&head_length.to_le_bytes());
    frame[4..8].copy_from_slice(&(body_length as u32).to_le_bytes());
    frame
}

/// A frame's head. Bytes that follow it are left for later versions to use.
pub fn decode<T: DeserializeOwned>(head: &[u8]) -> Option<T> {
    postcard::from_bytes(head).ok()
}

/// For a value that travels as a body. [`decode`] reads it.
pub fn to_body(value: &impl Serialize) -> Vec<u8> {
    postcard::to_extend(value, Vec::new()).expect("messages always serialize")
}
