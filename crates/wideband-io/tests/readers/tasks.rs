use crate::files::*;
use std::fs;
use wideband::Features;
use wideband_io::{ReadOptions, read_labels, read_task};

#[test]
fn a_folder_is_read_and_checked() {
    let folder = tempfile::tempdir().unwrap();
    let write = |name: &str, bytes: &[u8]| fs::write(folder.path().join(name), bytes).unwrap();
    let read = || read_task(&folder, &ReadOptions::default());
    assert_refused(read(), "no contexts.npy");
    write("contexts.csv.gz", &gzip("x0,x1\n1,2\n3,4\n5,6\n"));
    write("labels.txt", b"1 0\r\n\r\n1\r\n\r\n");
    let task = read().unwrap();
    assert_eq!((task.actions, task.contexts.rows(), task.labels), (None, 3, vec![vec![0, 1], vec![], vec![1]]));
    write("actions.npy", &npy("|u1", false, "2, 1", [1, 2]));
    assert_eq!(read().unwrap().actions.unwrap().rows(), 2);
    for (labels, cause) in
        [("0\n2\n1\n", "line 2: label 2 is out of range"), ("0\n-1\n1\n", "line 2"), ("0\n", "there are 1 lines")]
    {
        write("labels.txt", labels.as_bytes());
        assert_refused(read(), &format!("labels.txt: {cause}"));
    }
}

#[test]
fn sparse_features_are_kept_if_few_and_hashed_if_many() {
    let text = "3 3 5\n4,1 0:0.5 2:2\n 1:1\n3\n";
    let task = read_task(file(text), &ReadOptions::default()).unwrap();
    assert_eq!(task.contexts.as_slice(), [0.5, 0.0, 2.0, 0.0, 1.0, 0.0, 0.0, 0.0, 0.0]);
    assert_eq!(task.labels, [vec![1, 4], vec![], vec![3]]);
    assert_eq!(read_labels(file(text)).unwrap(), task.labels);

    let mut features = Features::new(2);
    features.number("0", 0.5).number("2", 2.0);
    let hashed = read_task(file(text), &options(|o| o.context_dim = Some(2))).unwrap();
    assert_eq!(hashed.contexts.row(0), features.finish().unwrap());

    for (from, to, cause) in [
        ("3 3 5", "4 3 5", "announces 4 rows"),
        ("4,1", "5,1", "line 2: label 5"),
        ("2:2", "3:2", "line 2: feature 3 is out of range"),
        ("2:2", "2:nan", "line 2: feature 2 is NaN"),
    ] {
        assert_refused(read_task(file(text.replace(from, to)), &ReadOptions::default()), cause);
    }
}
