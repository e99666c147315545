# packages: python3-numpy
python3 - <<'END'
import numpy as np

random = np.random.default_rng(1)
for n in (1, 2, 3, 7, 33, 130, 400):
    a = random.normal(size=(n, n))
    b = a @ a.T + np.eye(n)
    print(n, round(float(np.linalg.slogdet(b)[1]), 6), np.allclose(np.linalg.inv(b) @ b, np.eye(n)))
    print(round(float(np.linalg.svd(a)[1].sum()), 6), round(float(abs(np.fft.fft2(a)).max()), 6))
    for kind in (np.int8, np.uint16, np.int32, np.float32, np.float64, np.complex128):
        v = (a * 20).ravel().astype(kind)[n // 2 :]
        print(np.sort(v)[-1], np.unique(v).size, v.argmax(), (v[::-1] == v).sum(), abs(v).max())
    print(round(float((np.exp(a) + np.sin(a) * np.log(abs(a))).sum()), 5), a.astype(str).size)
END
