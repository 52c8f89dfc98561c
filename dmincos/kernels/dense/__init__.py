"""Dense blocks inside compiled kernels: products and triangles, without the overhead of BLAS."""
