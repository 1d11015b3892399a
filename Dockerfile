# docker build -t ocp_dolfinx . && docker run --rm ocp_dolfinx
FROM dolfinx/dolfinx:v0.11.0

# The image finds DOLFINx through PYTHONPATH, so that stays as it is. The extra "wheels" would replace DOLFINx.
COPY pyproject.toml README.md LICENSE /opt/ocp_dolfinx/
COPY ocp_dolfinx /opt/ocp_dolfinx/ocp_dolfinx
COPY demos /opt/ocp_dolfinx/demos
RUN python3 -m pip install --no-cache-dir "/opt/ocp_dolfinx[plot]" h5py lz4 meshio netCDF4

WORKDIR /data
CMD ["mpirun", "-n", "2", "ocp-dolfinx", "solve", "neumann-lshape", "--set", "mesh.level=5", "--set", "mesh.grading=0.5"]
