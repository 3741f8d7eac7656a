"""One table, and the ways in which people save it."""

import bz2
import gzip
import json
import lzma
import struct

import h5py
import numpy as np
import scipy.io
import scipy.sparse

_RNG = np.random.default_rng(0)
X = _RNG.integers(-40, 40, (60, 4)) / 4 * (_RNG.random((60, 4)) < 0.7)
X[5] = 0
Y = (X @ [1, -1, 0.5, 0] + _RNG.normal(size=60) > 0).astype(int)
PACKINGS = {"gz": gzip.compress, "bz2": bz2.compress, "xz": lzma.compress}


def table(sep=",", mark=".", header=("a", "größe", "c", "d", "y"), labels="01", quote="", first=False):
    rows = [[*(str(value).replace(".", mark) for value in x), labels[y]] for x, y in zip(X, Y, strict=True)]
    rows = [list(header), *rows] if header else rows
    return "".join(sep.join(quote + cell + quote for cell in np.roll(row, int(first))) + "\n" for row in rows)


def libsvm(start=1, labels=("-1", "+1"), order=1, middle="", end="", x=X):
    def entries(row):
        return " ".join(f"{k + start}:{value}" for k, value in list(enumerate(row))[::order] if value)

    return "".join(f"{labels[y]} {middle}{entries(row)}{end}\n" for row, y in zip(x, Y, strict=True))


def matlab_73(file, sparse):
    with h5py.File(file, "w", userblock_size=512) as contents:
        contents["y"] = Y[None].astype(float)
        if sparse:
            group, matrix = contents.create_group("X"), scipy.sparse.csc_matrix(X)
            group.attrs["MATLAB_sparse"] = np.uint64(len(X))
            group["data"], group["ir"], group["jc"] = (
                matrix.data,
                *(a.astype("u8") for a in (matrix.indices, matrix.indptr)),
            )
        else:
            contents["X"] = X.T
    with file.open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def idx(file, pack=bytes):
    file.write_bytes(pack(struct.pack(">4B2I", 0, 0, 0x0E, 2, *X.shape) + X.astype(">f8").tobytes()))
    labels = struct.pack(">4BI", 0, 0, 0x08, 1, len(Y)) + Y.astype("u1").tobytes()
    file.with_name(file.name.replace("images", "labels")).write_bytes(pack(labels))


def npz(file, **arrays):
    with file.open("wb") as stream:
        np.savez_compressed(stream, **arrays)


def arff():
    attributes = "".join(f"@ATTRIBUTE 'x {k}' NUMERIC\n" for k in range(4))
    rows = table(header=None, labels=["'no, never'", "yes"])
    return f"% a comment\n@RELATION r\n{attributes}@attribute y {{'no, never',yes}}\n@data\n{rows}"


def parquet(file):
    import pyarrow.parquet

    columns = {**dict(zip("abcd", X.T, strict=True)), "y": np.array(["no", "yes"])[Y]}
    pyarrow.parquet.write_table(pyarrow.table(columns), file, row_group_size=25)


def workbook(file):
    """Writes an xlsx file whose table is on the second sheet, under a title, and not in the corner."""
    import openpyxl

    book = openpyxl.Workbook()
    book.active["A1"] = "Read me"
    sheet = book.create_sheet("Data")
    for row in (["Survey"], [], [*"abcdy"], *np.column_stack([X, Y]).tolist()):
        sheet.append([None, *row])
    book.save(file)


def xls(file, rows=None):
    """Writes a workbook of Excel 97 to 2003, by default laid out as `workbook` is."""
    import xlwt

    book = xlwt.Workbook()
    book.add_sheet("About").write(0, 0, "Read me")
    sheet = book.add_sheet("Data")
    for number, row in enumerate(rows or (["Survey"], [], [*"abcdy"], *np.column_stack([X, Y]).tolist())):
        for column, value in enumerate(row, start=1):
            sheet.write(number, column, value)
    book.save(str(file))


def records():
    return [dict(zip("abcdy", [*x, y], strict=True)) for x, y in zip(X.tolist(), Y.tolist(), strict=True)]


def json_lines(objects):
    return "".join(json.dumps(each) + "\n" for each in objects)


def packed(form):
    return lambda file: file.write_bytes(gzip.compress(save(file, form).read_bytes()))


def save(file, form):
    """Saves a form, which is text, bytes, or a function that writes the file."""
    if callable(form):
        form(file)
    else:
        file.write_bytes(form.encode() if isinstance(form, str) else form)
    return file


DENSE = {
    "semicolons and decimal commas": table(";", ","),
    "tabs": table("\t"),
    "tabs and decimal commas": table("\t", ","),
    "quoted decimal commas": table(",", ",", quote='"'),
    "spaces after commas": table(", "),
    "BOM": table().encode("utf-8-sig"),
    "CRLF": table().replace("\n", "\r\n").encode(),
    "empty rows": "\n" + table().replace("\n", "\n,,,,\n\n", 9),
    "a title": "Survey, spring\n\n" + table(),
    "a padded title": "Survey;;;;\n" + table(";"),
    "sep=": "sep=;\n" + table(";"),
    "no header": table(header=None),
    "text labels": table(labels=["no", "sí"]),
    "text labels and no header": table(labels=["no", "yes"], header=None),
    "a trailing delimiter": table().replace("\n", ",\n"),
    "pandas's index": "".join(f"{k - 1 if k else ''},{line}\n" for k, line in enumerate(table().splitlines())),
    "R's write.table": "".join(f'"{k}" ' * bool(k) + f"{line}\n" for k, line in enumerate(table(" ").splitlines())),
    "comments": "# a, b, c, d, e\n" * 300 + table().replace("\n", "\n# so far, so good\n", 3),
    "NumPy's header": "# " + table(" "),
    "a line of counts": "60 4\n" + table(" ", header=None),
    "counts and names": "60,4,no,maybe,yes\n" + table(header=None),
    "spaces and tabs": table("  ").replace("  0\n", "\t0\n").replace("  1\n", " \t1\n"),
    "spaces, a tab and no header": table("  ", header=None, labels=["\t0", "\t1"]),
    "single quotes": table(quote="'", labels=["no, never", "yes"]),
    "ARFF": arff(),
    "Parquet": parquet,
    "xlsx": workbook,
    "xls": xls,
    "JSON Lines": json_lines(records()),
    "JSON Lines with a BOM and blank lines": json_lines(records()).replace("\n", "\r\n\r\n").encode("utf-8-sig"),
    **{f"JSON Lines as {name}": pack(json_lines(records()).encode()) for name, pack in PACKINGS.items()},
    **{f"{form.__name__} as gz": packed(form) for form in (parquet, workbook, xls)},
    "MATLAB 5": lambda file: scipy.io.savemat(file, {"A": X, "b": Y}, appendmat=False),
    "MATLAB 5, by columns": lambda file: scipy.io.savemat(file, {"X": X.T, "y": Y}, appendmat=False),
    "MATLAB 7.3": lambda file: matlab_73(file, sparse=False),
    "npz": lambda file: npz(file, X=X, y=np.array(["no", "yes"])[Y]),
    "IDX": idx,
    **{f"CSV as {name}": pack(table().encode()) for name, pack in PACKINGS.items()},
    **{f"IDX as {name}": lambda file, pack=pack: idx(file, pack) for name, pack in PACKINGS.items()},
}
SPARSE = {
    "from 0": libsvm(start=0),
    "unsorted": libsvm(order=-1),
    "comments": "# a comment\n" + libsvm(end=" # 9:9"),
    "qid": libsvm(middle="qid:3 "),
    "labels 0 and 1": libsvm(labels="01"),
    "labels 1 and 2": libsvm(labels="12"),
    "labels spelt in two ways": libsvm(labels=("-1.0", "1.0")).replace("\n1.0 ", "\n+1 ", 5),
    "BOM and CRLF": libsvm().replace("\n", "\r\n").encode("utf-8-sig"),
    "MATLAB 5": lambda file: scipy.io.savemat(file, {"fea": scipy.sparse.csc_matrix(X), "gnd": Y}, appendmat=False),
    "MATLAB 7.3": lambda file: matlab_73(file, sparse=True),
    **{f"as {name}": pack(libsvm().encode()) for name, pack in PACKINGS.items()},
}
