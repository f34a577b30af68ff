//! Any bytes as a ticket, as the address in one, and as a key file.
#![no_main]

use wire::{Identity, Ticket, keyfile, text};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    static ID: std::sync::LazyLock<wire::PeerId> =
        std::sync::LazyLock::new(|| Identity::new(&por::Key::new([1; 32])).id());
    let typed = text::decode(bytes);
    for ticket in [typed.clone(), format!("{}@{typed}", *ID)]
        .iter()
        .flat_map(|word| word.parse::<Ticket>())
    {
        assert_eq!(ticket.to_string().parse(), Ok(ticket.clone()));
        assert_eq!(text::printable(&ticket.to_string()), ticket.to_string());
    }
    for key in [bytes, &[b"holdfast-key-1", bytes].concat()]
        .into_iter()
        .flat_map(keyfile::read)
    {
        assert_eq!(
            keyfile::read(keyfile::write(&key, "").as_bytes())
                .unwrap()
                .expose(),
            key.expose()
        );
    }
});
