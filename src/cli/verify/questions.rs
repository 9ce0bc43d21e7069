//! Makes seeded questions from the values of real records.

use fastrand::Rng;

use super::reference::Reference;
use crate::ir::text::{fold_case, to_upper, words};
use crate::ir::{Attribute, Comparison, Pattern, Predicate, Record, Relation, Token};

/// This many records are tried in search of a value with an accent or with punctuation.
const MAX_DRAWS: usize = 20;

/// A question has one or two terms, and some record satisfies it.
pub(super) struct Question {
    pub terms: Vec<QuestionTerm>,
    /// The terms are alternatives. Otherwise all of them must hold.
    pub is_disjunction: bool,
}

/// This is one condition, kept as text so that it can also be sent as a Ph client would type it.
pub(super) struct QuestionTerm {
    pub attribute: Attribute,
    pub comparison: Comparison,
    pub text: String,
    pub is_prefix: bool,
}

/// This is the part of a value that a term asks for.
#[derive(Clone, Copy)]
enum Part {
    WholeValue,
    StartOfValue,
    Word,
    StartOfWord,
    LongestWord,
    ShortestWord,
    AccentedWord,
    PunctuatedWord,
}

impl Part {
    const ALL: [Self; 8] = [
        Self::WholeValue,
        Self::StartOfValue,
        Self::Word,
        Self::StartOfWord,
        Self::LongestWord,
        Self::ShortestWord,
        Self::AccentedWord,
        Self::PunctuatedWord,
    ];

    /// Picks the value or the word that the term is made from, if the value has a suitable one.
    fn pick<'a>(self, value: &'a str, rng: &mut Rng) -> Option<&'a str> {
        let mut words: Vec<&str> = words(value).collect();
        match self {
            Self::WholeValue | Self::StartOfValue => return Some(value),
            Self::LongestWord => return words.into_iter().max_by_key(|word| word.len()),
            Self::ShortestWord => return words.into_iter().min_by_key(|word| word.len()),
            Self::Word | Self::StartOfWord => {}
            Self::AccentedWord => words.retain(|word| !word.is_ascii()),
            Self::PunctuatedWord => {
                words.retain(|word| word.contains(|c: char| c.is_ascii_punctuation()))
            }
        }
        rng.choice(words)
    }
}

impl QuestionTerm {
    fn random(part: Part, record: &Record, attribute: Attribute, rng: &mut Rng) -> Option<Self> {
        let value = rng.choice(record.values(attribute).iter().collect::<Vec<_>>())?;
        let mut chars: Vec<char> = part.pick(value, rng)?.chars().collect();
        let is_prefix = matches!(part, Part::StartOfValue | Part::StartOfWord);
        if is_prefix {
            chars.truncate(rng.usize(chars.len().min(2)..=chars.len()));
        }
        let change_case = [fold_case, to_upper, |c| c, |c| c][rng.usize(..4)];
        // A few letters, such as the Turkish dotless i, do not equal their own capital.
        let recase =
            |c: char| if fold_case(change_case(c)) == fold_case(c) { change_case(c) } else { c };
        let comparison = match part {
            Part::WholeValue | Part::StartOfValue => Comparison::Whole,
            _ => Comparison::Words,
        };
        Some(Self {
            attribute,
            comparison,
            text: chars.into_iter().map(recase).collect(),
            is_prefix,
        })
    }

    fn predicate(&self, relation: &Relation) -> Predicate {
        let mut tokens: Vec<Token> = self.text.chars().map(Token::Char).collect();
        if self.is_prefix {
            tokens.push(Token::Star);
        }
        relation.compare(self.attribute, self.comparison, Pattern::from_iter(tokens))
    }
}

impl Question {
    /// Returns `None` if the records have no values to ask for.
    pub(super) fn random(
        reference: &Reference,
        relation: &Relation,
        rng: &mut Rng,
    ) -> Option<Self> {
        let (first, record) = draw_term(reference, relation, rng)?;
        let mut question = Self { terms: vec![first], is_disjunction: false };
        let second = match rng.u8(..10) {
            // Many servers refuse a question that has no word of a name.
            0..=3 => QuestionTerm::random(Part::Word, record, relation.common_name, rng)
                .filter(|_| reference.attributes.contains(&relation.common_name)),
            4 => {
                question.is_disjunction = true;
                draw_term(reference, relation, rng).map(|(term, _)| term)
            }
            _ => None,
        };
        question.terms.extend(second);
        Some(question)
    }

    pub(super) fn predicate(&self, relation: &Relation) -> Predicate {
        let terms = self.terms.iter().map(|term| term.predicate(relation));
        if self.is_disjunction { Predicate::any(terms) } else { Predicate::all(terms) }
    }
}

/// Makes a term from a random record, which it returns too. Half of the terms are on the name.
fn draw_term<'a>(
    reference: &'a Reference,
    relation: &Relation,
    rng: &mut Rng,
) -> Option<(QuestionTerm, &'a Record)> {
    let has_name = reference.attributes.contains(&relation.common_name);
    for part in [rng.choice(Part::ALL)?, Part::Word] {
        for _ in 0..MAX_DRAWS {
            let record = rng.choice(&reference.records)?;
            let mut attributes = reference.attributes.clone();
            attributes.retain(|attribute| !record.get(*attribute).is_empty());
            let on_name = has_name && rng.bool();
            let attribute =
                if on_name { Some(relation.common_name) } else { rng.choice(attributes) };
            if let Some(attribute) = attribute
                && let Some(term) = QuestionTerm::random(part, record, attribute, rng)
            {
                return Some((term, record));
            }
        }
    }
    None
}
