use wideband::Matrix;
use wideband_io::{ReadOptions, read_embeddings, write_npy};

#[test]
fn a_written_matrix_reads_back() {
    let folder = tempfile::tempdir().unwrap();
    let (path, matrix) = (folder.path().join("a.npy"), Matrix::new(vec![1.0, -2.5, 3.0, 4.0, 5.0, 6.0], 3).unwrap());
    write_npy(&path, &matrix).unwrap();
    assert_eq!(read_embeddings(&path, &ReadOptions::default()).unwrap().matrix, matrix);
}
