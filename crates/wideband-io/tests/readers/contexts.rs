use crate::files::*;
use wideband::Features;
use wideband_io::ReadOptions;

fn values(bytes: impl AsRef<[u8]>, options: &ReadOptions) -> Vec<Vec<f32>> {
    contexts(bytes, options).unwrap().into_iter().map(|context| context.values().to_vec()).collect()
}

#[test]
fn vectors_are_read_as_they_are_from_any_format() {
    let two = options(|o| o.context_dim = Some(2));
    for bytes in [
        &b"[1, 2]\n[3, 4]\n"[..],
        b"{\"id\": 1, \"context\": [1, 2]}\n\n{\"context\": [3, 4]}",
        b"{\"x0\": 1, \"x1\": 2}\n{\"x1\": 4, \"x0\": 3}",
        b"1,2\n3,4\n",
        b"user_id,x0,x1\n17,1,2\n18,3,4\n",
        b"a;b\n1,0;2\n3;4\n",
        &npy("|u1", false, "2, 2", [1, 2, 3, 4]),
        &parquet(),
    ] {
        assert_eq!(values(bytes, &two), [[1.0, 2.0], [3.0, 4.0]], "{}", String::from_utf8_lossy(bytes));
    }
    assert_refused(contexts("[1, 2]\n[1, 2, 3]\n", &two), "line 2: the context has 3 numbers, but 2 are expected");
    assert_refused(contexts("x0,x1,x2\n1,2,3\n", &two), "line 2: the context has 3 numbers");
    assert_refused(contexts("[1, NaN]\n", &two), "line 1: character 5: a number is NaN");
}

#[test]
fn named_features_hash_alike_in_every_format() {
    let mut features = Features::new(16);
    features.number("age", 31.0).category("country", "DE");
    let expected = [features.finish().unwrap()];
    for text in [
        r#"{"country": "DE", "age": 31}"#,
        r#"{"id": "r1", "context": {"Age": 31, "country": "DE", "city": null}}"#,
        r#"{"user_id": 12345, "age": 31, "country": "DE"}"#,
        "Country,AGE\nDE,31\n",
        ",user_id,timestamp,age,country,city\n0,12345,2024-01-01,31,DE,\n",
        "context\n\"{\"\"age\"\": 31, \"\"country\"\": \"\"DE\"\"}\"\n",
    ] {
        assert_eq!(values(text, &options(|o| o.context_dim = Some(16))), expected, "{text}");
    }
}

#[test]
fn the_hash_never_changes() {
    let hashed = values(r#"{"country": "DE", "age": 31}"#, &options(|o| o.context_dim = Some(8)));
    assert_eq!(hashed, [[-32.0, 0.0, -30.0, 0.0, 0.0, 0.0, 0.0, 0.0]]);
}

#[test]
fn a_flag_makes_numbers_categories() {
    let text = "zip,age\n10115,31\n20095,31\nSW1,31\n";
    assert_refused(contexts(text, &ReadOptions::default()), "--category-columns");
    let flagged = options(|o| o.category_columns = vec!["zip".into()]);
    assert_eq!(
        values(text, &flagged)[0],
        values(r#"{"context": {"zip": "10115", "age": 31}}"#, &ReadOptions::default())[0]
    );
    assert_eq!(values(text, &flagged)[0], values(r#"{"zip": 10115, "age": 31}"#, &flagged)[0]);
}
