//! A recursive-descent parser for `select`.
//!
//! Nesting depth and the number of comparisons are bounded, so hostile input cannot overflow the
//! stack or build a huge predicate.

use super::lexer::{Lexeme, StringChar, tokenize};
use super::{Column, Condition, Name, Position, Select, SqlError, SqlErrorKind};
use crate::ir::{Pattern, Token};

const MAX_DEPTH: usize = 32;
const MAX_TERMS: usize = 256;

/// These words start a clause, so they cannot be the alias of a relation.
const CLAUSES: [&str; 4] = ["where", "order", "limit", "offset"];

/// These words and symbols are valid SQL that is not supported. The error names the feature instead
/// of claiming a syntax error.
const UNSUPPORTED: [(&[&str], &str); 8] = [
    (&["join", "inner", "left", "right", "full", "cross", "natural"], "Joins"),
    (&["group", "having"], "Groups"),
    (&["union", "intersect", "except"], "Set operations"),
    (&["<", ">", "<=", ">=", "between"], "Comparisons of order"),
    (&["select", "exists"], "Subqueries"),
    (&["+", "/", "||", "case"], "Expressions"),
    (&["as", "escape", "into"], "AS, ESCAPE and INTO clauses"),
    (
        &["insert", "update", "delete", "create", "drop", "alter", "with"],
        "Statements other than SELECT",
    ),
];

/// Parses a query block, with one result for each statement. The last statement needs no semicolon.
pub(crate) fn parse_block(block: &str) -> Vec<Result<Select, SqlError>> {
    let tokens = tokenize(block);
    let is_semicolon = |token: &(Lexeme, Position)| token.0 == Lexeme::Symbol(";");
    let mut results = Vec::new();
    for statement in tokens.split_inclusive(is_semicolon) {
        let Some((last, before_last)) = statement.split_last() else { continue };
        let tokens = if is_semicolon(last) { before_last } else { statement };
        if !tokens.is_empty() {
            results.push(Parser { tokens, end: last.1, term_count: 0 }.select());
        }
    }
    results
}

/// A cursor over the remaining tokens of one statement.
struct Parser<'a> {
    tokens: &'a [(Lexeme, Position)],
    /// Errors at the end of the statement are reported at this position.
    end: Position,
    term_count: usize,
}

/// The result of parsing one part of a statement.
type ParseResult<T> = Result<T, SqlError>;

impl Parser<'_> {
    fn position(&self) -> Position {
        self.tokens.first().map_or(self.end, |(_, position)| *position)
    }

    fn advance(&mut self) {
        self.tokens = self.tokens.get(1..).unwrap_or_default();
    }

    /// Returns whether the next token is this keyword or symbol.
    fn is_at(&self, expected: &str) -> bool {
        match self.tokens.first() {
            Some((Lexeme::Word(word), _)) => word.eq_ignore_ascii_case(expected),
            Some((Lexeme::Symbol(symbol), _)) => *symbol == expected,
            _ => false,
        }
    }

    /// Consumes the next token if it is this keyword or symbol, and returns whether it was.
    fn accept(&mut self, expected: &str) -> bool {
        let found = self.is_at(expected);
        if found {
            self.advance();
        }
        found
    }

    fn expect(&mut self, expected: &str) -> ParseResult<()> {
        if self.accept(expected) {
            Ok(())
        } else {
            Err(self.unexpected(&format!("\"{expected}\"")))
        }
    }

    /// Builds the error for an unsupported feature, whose name must be a plural.
    fn unsupported(&self, feature: &str) -> SqlError {
        SqlError::semantic(format!("{feature} are not supported"), self.position())
    }

    /// Returns an error if the next token starts a feature in [`UNSUPPORTED`].
    fn unsupported_here(&self) -> Option<SqlError> {
        let found = UNSUPPORTED.iter().find(|(words, _)| words.iter().any(|word| self.is_at(word)));
        found.map(|(_, feature)| self.unsupported(feature))
    }

    /// Builds the error for a next token that is not what was `expected`.
    fn unexpected(&self, expected: &str) -> SqlError {
        let detail = match self.tokens.first().map(|(lexeme, _)| lexeme) {
            Some(Lexeme::Invalid(error)) => error.to_string(),
            Some(Lexeme::Word(word)) => format!("expected {expected}, found \"{word}\""),
            Some(Lexeme::Symbol(symbol)) => format!("expected {expected}, found \"{symbol}\""),
            Some(Lexeme::StringLiteral(_)) => format!("expected {expected}, found a string"),
            None => format!("expected {expected} before the end of the query"),
        };
        let message = format!("Syntax error: {detail}");
        let syntax = SqlError { kind: SqlErrorKind::Syntax, message, position: self.position() };
        self.unsupported_here().unwrap_or(syntax)
    }

    /// Parses a list of one or more items with `separator` between them.
    fn separated<T>(
        &mut self,
        separator: &str,
        parse_item: impl Fn(&mut Self) -> ParseResult<T>,
    ) -> ParseResult<Vec<T>> {
        let mut items = vec![parse_item(self)?];
        while self.accept(separator) {
            items.push(parse_item(self)?);
        }
        Ok(items)
    }

    fn select(mut self) -> ParseResult<Select> {
        self.expect("select")?;
        let distinct = !self.accept("all") && self.accept("distinct");
        let columns =
            if self.accept("*") { Vec::new() } else { self.separated(",", Self::column)? };
        self.expect("from")?;
        let relation = self.name("a relation")?;
        let alias = self.alias()?;
        if self.is_at(",") {
            return Err(self.unsupported("Joins"));
        }
        let condition = if self.accept("where") { Some(self.disjunction(0)?) } else { None };
        let mut order = Vec::new();
        if self.accept("order") {
            self.expect("by")?;
            order = self.separated(",", Self::sort_key)?;
        }
        let limit = if self.accept("limit") { Some(self.number()?) } else { None };
        let offset = if self.accept("offset") { self.number()? } else { 0 };
        if !self.tokens.is_empty() {
            return Err(self.unexpected("\";\""));
        }
        Ok(Select { distinct, columns, relation, alias, condition, order, limit, offset })
    }

    /// Parses an optional alias. Without `as`, a word counts as an alias only if a clause or
    /// nothing follows it, so that a misspelt `where` is reported as the error.
    fn alias(&mut self) -> ParseResult<Option<Name>> {
        let lookahead = Parser { tokens: self.tokens.get(1..).unwrap_or_default(), ..*self };
        let is_bare_alias =
            !self.is_at_clause() && (lookahead.is_at_clause() || self.tokens.len() == 1);
        if self.accept("as") || is_bare_alias { Ok(Some(self.name("an alias")?)) } else { Ok(None) }
    }

    /// Returns whether the next token starts something that can follow a relation and its alias.
    fn is_at_clause(&self) -> bool {
        CLAUSES.iter().any(|word| self.is_at(word))
            || self.is_at(",")
            || self.unsupported_here().is_some()
    }

    /// Parses a column of `order by`, and returns it with whether it is descending.
    fn sort_key(&mut self) -> ParseResult<(Column, bool)> {
        let column = self.column()?;
        let descending = !self.accept("asc") && self.accept("desc");
        Ok((column, descending))
    }

    /// Parses an identifier. `expected` describes it in the error if there is none.
    fn name(&mut self, expected: &str) -> ParseResult<Name> {
        let is_reserved = ["from", "where", "select"].iter().any(|word| self.is_at(word));
        match self.tokens.first() {
            Some((Lexeme::Word(text), position)) if !is_reserved => {
                self.advance();
                Ok(Name { text: text.clone(), position: *position })
            }
            _ => Err(self.unexpected(expected)),
        }
    }

    fn column(&mut self) -> ParseResult<Column> {
        let name = self.name("an attribute")?;
        if self.is_at("(") {
            return Err(SqlError::semantic(
                "Functions and subqueries are not supported".into(),
                name.position,
            ));
        }
        if self.accept(".") {
            if self.is_at("*") {
                return Err(self.unsupported("Qualified stars"));
            }
            return Ok(Column { qualifier: Some(name), name: self.name("an attribute")? });
        }
        Ok(Column { qualifier: None, name })
    }

    fn number(&mut self) -> ParseResult<usize> {
        if let Some((Lexeme::Word(word), _)) = self.tokens.first()
            && let Ok(number) = word.parse()
        {
            self.advance();
            return Ok(number);
        }
        Err(self.unexpected("a number"))
    }

    fn disjunction(&mut self, depth: usize) -> ParseResult<Condition> {
        self.separated("or", |parser| parser.conjunction(depth)).map(Condition::Or)
    }

    fn conjunction(&mut self, depth: usize) -> ParseResult<Condition> {
        self.separated("and", |parser| parser.factor(depth)).map(Condition::And)
    }

    /// Parses a negation, a condition in parentheses or a comparison.
    fn factor(&mut self, depth: usize) -> ParseResult<Condition> {
        if depth > MAX_DEPTH {
            return Err(self.unsupported(&format!("Conditions nested over {MAX_DEPTH} deep")));
        }
        if self.accept("not") {
            return Ok(Condition::Not(Box::new(self.factor(depth + 1)?)));
        }
        if self.accept("(") {
            let inner = self.disjunction(depth + 1)?;
            self.expect(")")?;
            return Ok(inner);
        }
        self.comparison()
    }

    fn comparison(&mut self) -> ParseResult<Condition> {
        if let [(Lexeme::StringLiteral(_), _), _, ..] = self.tokens {
            return Err(self.unsupported("Comparisons that start with a constant"));
        }
        let column = self.column()?;
        let equals =
            |parser: &mut Self| Ok(Condition::Equals(column.clone(), parser.constant(false)?));
        let (negated, condition) = if self.accept("=") {
            (false, equals(self)?)
        } else if self.accept("<>") || self.accept("!=") {
            (true, equals(self)?)
        } else if self.accept("is") {
            let present = self.accept("not");
            self.expect("null")?;
            self.count_term()?;
            (!present, Condition::Like(column, Pattern::from_glob("*")))
        } else {
            let negated = self.accept("not");
            if self.accept("like") {
                (negated, Condition::Like(column, self.constant(true)?))
            } else if self.accept("in") {
                self.expect("(")?;
                let choices = self.separated(",", equals)?;
                self.expect(")")?;
                (negated, Condition::Or(choices))
            } else {
                return Err(self.unexpected("=, <>, LIKE, IN or IS"));
            }
        };
        Ok(if negated { Condition::Not(Box::new(condition)) } else { condition })
    }

    /// Counts one more comparison, and fails if the statement has too many.
    fn count_term(&mut self) -> ParseResult<()> {
        self.term_count += 1;
        if self.term_count > MAX_TERMS {
            return Err(self.unsupported(&format!("Queries with over {MAX_TERMS} comparisons")));
        }
        Ok(())
    }

    /// Parses a constant as a pattern. The wildcards are `%` and `_` after `like`, and `*`
    /// otherwise.
    fn constant(&mut self, is_like: bool) -> ParseResult<Pattern> {
        self.count_term()?;
        let token = |c: &StringChar| match (c.value, c.escaped, is_like) {
            ('*', false, false) | ('%', false, true) => Token::Star,
            ('_', false, true) => Token::AnyChar,
            _ => Token::Char(c.value),
        };
        let pattern = match self.tokens {
            [(Lexeme::StringLiteral(text), _), ..] => text.iter().map(token).collect(),
            [(Lexeme::Word(word), _), ..] if word.bytes().all(|byte| byte.is_ascii_digit()) => {
                Pattern::literal(word)
            }
            [(Lexeme::Word(word), position), ..] if self.unsupported_here().is_none() => {
                let message = format!("Only constants can be compared with; put {word} in quotes");
                return Err(SqlError::semantic(message, *position));
            }
            [(Lexeme::Symbol("("), _), ..] => return Err(self.unsupported("Subqueries")),
            _ => return Err(self.unexpected("a quoted string")),
        };
        self.advance();
        Ok(pattern)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn error(sql: &str) -> SqlError {
        parse_block(sql).remove(0).unwrap_err()
    }

    fn constant(sql: &str) -> Pattern {
        let select = parse_block(&format!("select * from P where a = {sql}")).remove(0).unwrap();
        let Some(Condition::Or(any)) = select.condition else { panic!() };
        let Condition::And(all) = &any[0] else { panic!() };
        let Condition::Equals(_, pattern) = &all[0] else { panic!() };
        pattern.clone()
    }

    #[test]
    fn strings_take_c_escapes_and_sql_quotes() {
        assert_eq!(constant(r#""a\n\"b\\;\*""#), Pattern::literal("a\n\"b\\;*"));
        assert_eq!(constant("'o''b*'"), Pattern::from_glob("o'b*"));
        assert_eq!(constant(r#""\303\251 \xe9""#), Pattern::literal("é é"));
    }

    #[test]
    fn an_error_affects_only_the_statement_it_is_in() {
        let results = parse_block("select * from P wher a = 'x';\nselect p.a from P p;;");
        assert_eq!(results.len(), 2);
        assert_eq!(results[0].as_ref().unwrap_err().position, Position { line: 1, column: 17 });
        assert!(results[1].is_ok());
    }

    #[test]
    fn valid_sql_that_cannot_be_answered_is_named() {
        for (sql, feature) in [
            ("select * from A, B", "Joins"),
            ("select * from A a join B b on a.x = b.x", "Joins"),
            ("select count(*) from A", "Functions"),
            ("select * from A where x > 'a'", "order"),
            ("select * from A where x in (select y from B)", "Subqueries"),
            ("select x from A group by x", "Groups"),
            ("select A.* from A", "Qualified stars"),
            ("select * from A where 'a' = x", "start with a constant"),
            ("delete from A", "other than SELECT"),
        ] {
            let error = error(sql);
            assert!(
                error.kind == SqlErrorKind::Semantic && error.message.contains(feature),
                "{error}"
            );
        }
    }

    #[test]
    fn depth_is_bounded() {
        let sql = format!("select * from P where {}", "(".repeat(50_000));
        assert!(error(&sql).message.contains("nested"));
    }
}
