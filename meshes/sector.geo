// The unit disc cut to 0 < phi < angle (in radians), graded towards the origin.
//   gmsh -2 sector.geo -setnumber h 0.05 -setnumber mu 0.3
DefineConstant[angle = 3 * Pi / 2, h = 0.1, mu = 0.5, radius = 0.4];

Point(1) = {0, 0, 0};
For i In {0 : 3}
  Point(i + 2) = {Cos(i * angle / 3), Sin(i * angle / 3), 0};
EndFor
Line(1) = {1, 2};
For i In {2 : 4}  // gmsh's arcs must be shorter than a half circle
  Circle(i) = {i, 1, i + 1};
EndFor
Line(5) = {5, 1};
Curve Loop(1) = {1 : 5};
Physical Curve("side1", 1) = {1};
Physical Curve("side2", 2) = {2 : 4};
Physical Curve("side3", 3) = {5};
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
