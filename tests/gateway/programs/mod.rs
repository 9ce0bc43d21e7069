//! Tests against real programs. Each fails if its program is missing.

mod demo;
mod qi_transcript;
