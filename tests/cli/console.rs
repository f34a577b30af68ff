//! `top` in a real terminal.
