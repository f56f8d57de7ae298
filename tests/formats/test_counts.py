"""Counts as the tools of biology write them: with lists of names, in archives, and among other things."""

import gzip
import io
import stat
import tarfile
import zipfile

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

import kofn
from kofn.formats.binary import hdf5
from tests.backends.folders import write as write_file
from tests.backends.shards import dense
from tests.formats.samples import saved, tar
from tests.formats.test_hdf5 import source, written
from tests.formats.test_labelled import read
from tests.support import invoke_json

A = np.array([[5, 0, 2, 1], [0, 3, 9, 0], [4, 7, 0, 6]])
GENES, CELLS = ["G71", "G12", "G35"], ["AACCGGTT-1", "CCGGTTAA-1", "GGTTAACC-1", "TTAACCGG-1"]
TYPES = ["Gene Expression", "CRISPR Guide Capture", "Gene Expression"]
SAVINGS = [("\t", "\n"), (",", "\r\n"), (";", "\r"), (" ", "\n"), ("|", "\n")]


def mtx(values):
    return saved(scipy.io.mmwrite, sp.coo_array(values))


def text(rows, mark="\t", end="\n"):
    return "".join(mark.join(map(str, row)) + end for row in rows).encode()


def lines(names):
    return text([name] for name in names)


def zipped(files):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def sample(prefix="", values=A, genes=GENES):
    files = {"matrix.mtx": mtx(values), "features.tsv": lines(genes), "barcodes.tsv": lines(CELLS)}
    return {f"{prefix}{name}.gz": gzip.compress(content) for name, content in files.items()}


@pytest.mark.parametrize(
    ("matrix", "genes", "cells", "is_turned"),
    [
        ("unspliced.mtx", "features.tsv", "barcodes.tsv", False),
        ("MATRIX.MTX", "Genes.TSV", "Barcodes.TSV", False),
        ("DGE.mtx", "all_genes.csv", "cell_metadata.csv", True),
        ("s1_counts.mtx.gz", "s1_gene_names.txt.gz", "s1_cell_ids.txt", False),
        ("quants.mtx", "quants_cols.txt", "quants_rows.txt", True),
        ("E-1.counts.mtx", "E-1.counts.mtx_rows", "E-1.counts.mtx_cols", False),
        ("GSM7_liver_matrix.mtx", "GSM7_genes.tsv", "GSM7_metadata.tsv", False),
        ("X.mtx", "var.csv", "obs.csv", True),
    ],
)
def test_lists_are_found_beside_a_matrix(tmp_path, matrix, genes, cells, is_turned):
    write_file(tmp_path / "s2_other.mtx", mtx(A))
    write_file(tmp_path / genes, lines(GENES))
    write_file(tmp_path / cells, lines(CELLS))
    found, labels, warned = read(write_file(tmp_path / matrix, mtx(values := A.T if is_turned else A)))
    assert (found.toarray().tolist(), warned) == (values.tolist(), "")
    assert labels == ((CELLS, GENES) if is_turned else (GENES, CELLS))


LISTS = {
    "symbols": ([[gene, "sym"] for gene in GENES], GENES),
    "types": ([[gene, "sym", TYPES[0]] for gene in GENES], GENES),
    "a header": ([["GENE_ID", "GENE_NAME"], *([gene, "sym"] for gene in GENES)], GENES),
    "R's numbers": ([['""', '"x"'], *([f'"{i}"', f'"{gene}"'] for i, gene in enumerate(GENES, 1))], GENES),
    "regions": ([["chr2", i, i + 5] for i in (1, 7, 9)], ["chr2:1-6", "chr2:7-12", "chr2:9-14"]),
    "ids last": ([["genome", "gene_id"], *(["hg", gene] for gene in GENES)], GENES),
    "a gap": ([["G71", "a"], ["G12"], ["G35", "c"]], GENES),
    "blanks in names": ([["T cell 1"], ["T cell 2"], ["B cell 1"], []], ["T cell 1", "T cell 2", "B cell 1"]),
}


@pytest.mark.parametrize(("rows", "names"), LISTS.values(), ids=LISTS)
def test_a_list_gives_the_same_names_however_it_is_saved(tmp_path, rows, names):
    path = write_file(tmp_path / "matrix.mtx", mtx(A))
    for mark, end in SAVINGS:
        write_file(tmp_path / "features.tsv", text(rows, mark, end))
        assert read(path)[1:] == ((names, None), ""), mark


def test_a_list_with_a_name_too_many_is_not_shifted(tmp_path):
    write_file(tmp_path / "genes.tsv", lines(["G1", "G2", *GENES]))
    path = write_file(tmp_path / "matrix.mtx", mtx(A))
    assert read(path)[1:] == ((None, None), "")
    write_file(tmp_path / "barcodes.tsv", lines(CELLS))
    write_file(tmp_path / "genes.tsv", lines(["G1", *GENES]))
    _, labels, warned = read(path)
    assert labels == (None, CELLS) and "left out the 4 names" in warned


def test_a_mask_beside_a_matrix_is_not_its_names(tmp_path):
    write_file(tmp_path / "columns.txt", lines([0, 1, 1, 0]))
    assert read(write_file(tmp_path / "A.mtx", mtx(A)))[1:] == ((None, None), "")


def test_a_square_that_follows_no_convention_is_doubted(tmp_path):
    write_file(tmp_path / "genes.csv", lines(GENES))
    write_file(tmp_path / "barcodes.csv", lines(CELLS[:3]))
    assert "rows.txt" in read(write_file(tmp_path / "m.mtx", mtx(A[:, :3])))[2]


OTHER = 2 * A[::-1], GENES[::-1]
ARCHIVES = {
    "tar": tar(sample("./GSM2_") | sample("./GSM10_", *OTHER)),
    "zip of folders": zipped(sample("all/a/outs/") | sample("all/b/outs/", *OTHER) | {"all/README": b"two"}),
    "archives in one": gzip.compress(
        tar({"a.tar.gz": gzip.compress(tar(sample("x/"))), "b.zip": zipped(sample("", *OTHER))})
    ),
    "paths that lead out": tar(sample("../a_") | sample("/b_", *OTHER)),
    "tables": tar(
        {
            f"GSM{i}.csv.gz": gzip.compress(text([["gene", *CELLS], *np.column_stack([genes, values])], ","))
            for i, (values, genes) in enumerate([(A, GENES), OTHER])
        }
    ),
}


@pytest.mark.parametrize("content", ARCHIVES.values(), ids=ARCHIVES)
def test_the_samples_of_an_archive_are_joined_by_name(encode, tmp_path, content):
    M = encode(path := write_file(tmp_path / "in/samples", content))
    assert dense(M).tolist() == np.hstack([A, 2 * A]).tolist()
    assert [list(M.labels(axis)) for axis in (0, 1)] == [GENES, 2 * CELLS]
    assert list(tmp_path.rglob("*.gz")) == []
    with pytest.raises(kofn.InputError, match=r"2 samples.*--variable"):
        kofn.read_matrix(path)


def test_a_chosen_member_keeps_its_names(write):
    found, labels, _ = read(write(ARCHIVES["tar"]), variable="./GSM10_matrix.mtx.gz")
    assert (found.toarray().tolist(), labels) == (OTHER[0].tolist(), (OTHER[1], CELLS))


def test_a_link_in_an_archive_is_not_followed(write):
    files, target = sample(), str(write(lines(GENES)))
    del files["features.tsv.gz"]
    with tarfile.open(fileobj=(buffer := io.BytesIO(tar(files))), mode="a") as archive:
        link = tarfile.TarInfo("features.tsv")
        link.type, link.linkname = tarfile.SYMTYPE, target
        archive.addfile(link)
    entry = zipfile.ZipInfo("features.tsv")
    entry.external_attr = stat.S_IFLNK << 16
    for content in (buffer.getvalue(), zipped(files | {entry: target})):
        with pytest.raises(kofn.InputError, match=r"features.tsv is a link"):
            kofn.read_matrix(write(content))


def test_samples_share_the_limit_on_inflation(encode, write, monkeypatch):
    monkeypatch.setattr("kofn.formats.source.ALWAYS_INFLATED", 1 << 20)
    padded = gzip.compress(mtx(A) + b"\n" * 400_000)
    for count, ending in ((4, ".mtx.gz"), (1, ".mtx.gz.gz")):
        member = padded if count > 1 else gzip.compress(gzip.compress(mtx(A) + b"\n" * 1_100_000))
        with pytest.raises(kofn.TooLarge, match=r"inflates past.*--max-bytes"):
            encode(write(gzip.compress(tar({f"GSM{i}{ending}": member for i in range(count)}))))


def tenx(root):
    features = {"id": GENES, "feature_type": TYPES, "genome": ["hg", "", "mm"]}
    root.update({f"matrix/features/{name}": np.array(own, "S") for name, own in features.items()})


def with_var(root):
    root["var/_index"] = np.array(GENES, "S")
    root["var/feature_types/codes"], root["var/feature_types/categories"] = (
        [0, 1, 0],
        np.array(TYPES[:2], "S"),
    )


MIXED = {
    "10x": (written({"matrix": A}, "10x", tenx), 0),
    "h5ad by rows": (written({"X": A.T}, "csr", with_var), 1),
    "h5ad by columns": (written({"X": A.T}, "csc", with_var), 1),
    "lists": (tar(sample() | {"features.tsv.gz": text(zip(GENES, GENES, TYPES, strict=True), " ")}), 0),
}


@pytest.mark.parametrize(("content", "axis"), MIXED.values(), ids=MIXED)
def test_features_of_another_type_are_doubted_and_can_be_dropped(write, content, axis):
    path, expected = write(content), A.T if axis else A
    assert f"(--drop) to '{TYPES[1]}'" in read(path)[2]
    for drop, kept in ((TYPES[1], [0, 2]), ("none", [0, 1, 2]), (["*Capture", "G35"], [0])):
        found, labels, warned = read(path, drop=drop)
        assert (found.toarray().tolist(), warned) == (expected.take(kept, axis).tolist(), "")
        assert labels[axis] == [GENES[i] for i in kept]
    assert "nothing named 'Peaks'" in read(path, drop="Peaks")[2]
    if content.startswith(b"\x89HDF"):
        total = np.zeros_like(expected := expected.take([0, 2], axis), float)
        for M, _, (row, column), _ in hdf5.chunks(source(drop=TYPES[1]), io.BytesIO(content), 1):
            total[row : row + M.shape[0], column : column + M.shape[1]] += M.toarray()
        assert total.tolist() == expected.tolist()


def test_one_genome_of_several_is_chosen(write):
    path = write(MIXED["10x"][0])
    assert kofn.read_matrix(path, variable="mm").toarray().tolist() == A[2:].tolist()
    with pytest.raises(kofn.InputError, match="named 'rn'; it has hg, mm"):
        kofn.read_matrix(path, variable="rn")


SORTED, CODES = np.array(sorted(GENES), "S"), [2, 0, 1]
INDICES = {
    "categorical": {"_index/codes": CODES, "_index/categories": SORTED},
    "as in anndata 0.7": {"_index": CODES, "__categories/_index": SORTED},
    "nullable": {"_index/values": np.array(GENES, "S"), "_index/mask": [False] * 3},
    "both": {
        "_index/codes": CODES,
        "_index/categories/values": SORTED,
        "_index/categories/mask": [False] * 3,
    },
}


@pytest.mark.parametrize("index", INDICES.values(), ids=INDICES)
def test_an_index_of_any_kind_gives_its_names(write, index):
    content = written({"X": A.T}, change=lambda root: root["var"].update(index))
    assert read(write(content))[1:] == ((None, GENES), "")


def test_an_index_that_cannot_be_read_is_not_lost_in_silence(write):
    content = written({"X": A.T}, change=lambda root: root["var"].update({"_index/other": CODES}))
    assert "left out var/_index" in read(write(content))[2]


def table(*annotations, corner="gene", ids=GENES, below=()):
    columns = [[corner, *ids], *annotations, *([f"s{j}", *A[:, j]] for j in range(4))]
    return [*zip(*columns, strict=True), *below]


LOCUS = (
    ["Chr", "1:1", "X", "2"],
    ["Start", "5:90", 7, 8],
    ["End", "9:99", 70, 80],
    ["Strand", "+:+", "-", "+"],
)
EXONS = {"Chr": "1", "Start": "500", "End": "900", "Strand": "+"}
TABLES = {
    "a corner": (table(), "", {}),
    "no corner": (table(corner='""'), "", {}),
    "symbols": (table(["gene_name", "NA", "TP53", "7SK"]), "", {}),
    "loci": (table(*LOCUS, ["Length", 14, 64, 73], corner="Geneid"), "", {}),
    "a length": (table(["eff_length", 140, 64, 73]), "drop) to 'eff_length'", {"drop": "eff_length"}),
    "an id": (table(["ENTREZID", 1, 64, 73], corner='""'), "drop) to 'ENTREZID'", {"drop": "ENTREZID"}),
    "summaries": (table(below=[["N_unmapped", 9, 9, 9, 9]]), "drop) to 'N_unmapped'", {"drop": "N_*"}),
    "both": (
        table(["GC", 4, 5, 6], below=[["__no_feature", 0, 9, 9, 9, 9]]),
        "drop) to '__no_feature,GC'",
        {"drop": "__no_feature,GC"},
    ),
}


@pytest.mark.parametrize(("rows", "advice", "options"), TABLES.values(), ids=TABLES)
def test_a_table_gives_its_counts_however_it_is_saved(write, rows, advice, options):
    for mark, end in SAVINGS:
        path = write(text(rows, mark, end).replace(b":", b"," if mark == ";" else b";"))
        assert advice in read(path)[2]
        found, labels, warned = read(path, **options)
        assert (found.toarray().tolist(), labels, warned) == (
            A.tolist(),
            (GENES, ["s0", "s1", "s2", "s3"]),
            "",
        )
        assert advice.lower() in read(write(path.read_bytes().upper()))[2].lower()


@pytest.mark.parametrize(("corner", "ids"), [("NCBI", [2, 9, 1]), ("marker", [7157, 672, 1956])])
def test_numeric_ids_are_doubted(write, corner, ids):
    path = write(text(table(corner=corner, ids=ids)))
    assert "--index-column) to yes" in read(path, format="table")[2]
    assert kofn.read_matrix(path, format="table", index_column=True).toarray().tolist() == A.tolist()


def test_lists_of_exons_do_not_hide_the_delimiter(write):
    exons = [[name, *(";".join([cell] * count) for count in (9, 4, 6))] for name, cell in EXONS.items()]
    for mark in "\t, ":
        path = write(text([row[:6] for row in table(*exons)], mark))
        for options in ({}, {"format": "table"}):
            assert kofn.read_matrix(path, **options).toarray().tolist() == A[:, :1].tolist()


def test_samples_may_be_named_by_numbers(write):
    found, labels, _ = read(write(text([["gene", 0, 6, 12, 24], *table()[1:]])))
    assert (found.toarray().tolist(), labels) == (A.tolist(), (GENES, ["0", "6", "12", "24"]))


def test_a_length_beside_a_height_is_a_value(write):
    assert read(write("box,length,width,height\na,1,2,3\nb,4,5,6\n"), format="table")[2] == ""


def test_types_in_a_header_are_no_part_of_its_names(write):
    content = "user_id:token,item_id:token,timestamp:float,rating:float\n1,2,900000000,4\n2,1,900000001,5\n"
    assert kofn.read_matrix(write(content)).toarray().tolist() == [[0, 4], [5, 0]]


def test_the_command_takes_drop(write, tmp_path, simulated_workers):
    path, y = write(text(TABLES["both"][0])), tmp_path / "y.npy"
    flags = "--workers", "2", "--stragglers", "0", "--drop", "GC,__*", "-o", y
    assert invoke_json("multiply", path, write("1\n1\n1\n"), *flags)["warnings"] == []
    np.testing.assert_allclose(np.load(y), A.sum(axis=0))
