// The square (-1, 1)^2 without its lower right quarter, graded towards the re-entrant corner.
//   gmsh -2 lshape.geo -setnumber h 0.05 -setnumber mu 0.5
DefineConstant[h = 0.1, mu = 0.5, radius = 0.4];

xs[] = {0, 1, 1, -1, -1, 0};
ys[] = {0, 0, 1, 1, -1, -1};
n = #xs[];
For i In {1 : n}
  Point(i) = {xs[i - 1], ys[i - 1], 0};
EndFor
For i In {1 : n}
  Line(i) = {i, i % n + 1};
  Physical Curve(Sprintf("side%g", i), i) = {i};
EndFor
Curve Loop(1) = {1 : n};
Plane Surface(1) = {1};
Physical Surface("domain", 100) = {1};

// Cells have size h * (r / radius)^(1 - mu) at distance r < radius from the origin, and h elsewhere.
Field[1] = MathEval;
Field[1].F = Sprintf("%g * Min(1, Sqrt(x^2 + y^2) / %g)^%g", h, radius, 1 - mu);
Background Field = 1;
Mesh.MeshSizeMin = h * Min(1, h / radius)^(1 / mu - 1);
Mesh.MeshSizeMax = h;
Mesh.MeshSizeFromPoints = 0;
Mesh.MeshSizeExtendFromBoundary = 0;
