"""The comparison sees each kind of break, and lets compatible changes pass."""

import os
import subprocess
import tempfile
import unittest
from pathlib import Path

from compare import compare

LIBRARY = """
mod inner { #[derive(Clone)] pub struct Key(u8); impl Key { pub const fn id(&self) -> u8 { 0 } } }
pub use inner::Key;
pub mod net { pub fn dial(key: &crate::Key, port: u16) -> Option<u8> { None } }
pub struct Open { pub size: u16 }
#[non_exhaustive] pub struct Growing { pub rate: u32 }
pub enum Closed { A, B }
#[non_exhaustive] pub enum Kind { C(u8), D { gap: u8 } }
pub trait Plan { fn next(&self); fn hear(&self) {} }
impl Iterator for Open { type Item = i8; fn next(&mut self) -> Option<Self::Item> { None } }
pub const LIMIT: usize = 8;
"""
BREAKS = [
    ("pub use inner::Key;", "use inner::Key;"),
    ("pub mod net", "#[doc(hidden)] pub mod net"),
    ("port: u16", "port: u32"),
    ("key: &crate", "key: &mut crate"),
    ("-> Option<u8>", "-> Option<u16>"),
    ("pub fn dial", "pub async fn dial"),
    ("pub const fn", "pub fn"),
    ("#[derive(Clone)]", ""),
    ("Key(u8)", "Key(*const u8)"),
    ("size: u16", "size: u16, more: u8"),
    ("pub rate", "rate"),
    ("pub struct Open", "#[non_exhaustive] pub struct Open"),
    ("A, B", "A, B, E"),
    ("A, B", "B, A"),
    ("C(u8),", ""),
    ("gap: u8", "gap: u8, more: u8"),
    ("fn hear(&self) {}", "fn hear(&self);"),
    ("fn hear(&self) {}", "fn hear(&self) {} fn any<T>(&self) {}"),
    ("trait Plan", "trait Plan: Send"),
    ("Item = i8", "Item = i16"),
    ("LIMIT: usize", "LIMIT: u8"),
]
COMPATIBLE = [
    ("inner", "moved"),
    ("port:", "renamed:"),
    (
        "pub mod net {",
        "pub mod a { pub use crate::Key; } pub mod net { pub fn more() {}",
    ),
    ("pub rate: u32", "pub rate: u32, pub more: u8"),
    ("C(u8),", "E, C(u8),"),
    ("fn hear(&self) {}", "fn hear(&self) {} fn more(&self) {}"),
    ("#[derive(Clone)]", "#[derive(Clone, Debug)]"),
]


class Changes(unittest.TestCase):
    def describe(self, source: str) -> Path:
        folder = Path(self.enterContext(tempfile.TemporaryDirectory()))
        flags = "- --edition 2024 --crate-name library -Zunstable-options --output-format json"
        subprocess.run(
            ["rustdoc", *flags.split(), "--cap-lints=allow", "-o", folder],
            input=source.encode(),
            env=os.environ | {"RUSTC_BOOTSTRAP": "1"},
            check=True,
        )
        return folder / "library.json"

    def test_only_breaks_are_reported(self) -> None:
        before = self.describe(LIBRARY)
        for old, new in BREAKS + COMPATIBLE:
            with self.subTest(old=old, new=new):
                self.assertIn(old, LIBRARY)
                _, broken = compare(before, self.describe(LIBRARY.replace(old, new)))
                self.assertEqual(bool(broken), (old, new) in BREAKS, broken)
