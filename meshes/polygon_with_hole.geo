// The square (-1, 1)^2 with the hole (-a, a)^2, graded towards the hole's four corners.
//   gmsh -2 polygon_with_hole.geo -setnumber a 0.25 -setnumber h 0.05
DefineConstant[a = 0.4, h = 0.1, mu = 0.5, radius = 0.4];

xs[] = {-1, 1, 1, -1};
ys[] = {-1, -1, 1, 1};
n = #xs[];
For i In {1 : n}
  Point(i) = {xs[i - 1], ys[i - 1], 0};
  Point(n + i) = {a * xs[i - 1], a * ys[i - 1], 0};
EndFor
For i In {1 : n}
  Line(i) = {i, i % n + 1};
  Physical Curve(Sprintf("side%g", i), i) = {i};
EndFor
Curve Loop(1) = {1 : n};
For i In {1 : n}
  Line(n + i) = {n + i, n + i % n + 1};
EndFor
Curve Loop(2) = {n + 1 : 2 * n};
Physical Curve("hole1", n + 1) = {n + 1 : 2 * n};
Plane Surface(1) = {1, 2};
Physical Surface("domain", 100) = {1};

// Cells have size h * (r / radius)^(1 - mu) at distance r < radius from those corners, and h elsewhere.
Field[1] = MathEval;
Field[1].F = Sprintf("%g * Min(1, Sqrt((Fabs(x) - %g)^2 + (Fabs(y) - %g)^2) / %g)^%g", h, a, a, radius, 1 - mu);
Background Field = 1;
Mesh.MeshSizeMin = h * Min(1, h / radius)^(1 / mu - 1);
Mesh.MeshSizeMax = h;
Mesh.MeshSizeFromPoints = 0;
Mesh.MeshSizeExtendFromBoundary = 0;
