// The square (-1, 1)^2 cut to 0 < phi < angle (in radians), graded towards the origin.
//   gmsh -2 corner.geo -setnumber angle 2.356194490192345 -setnumber mu 0.83
DefineConstant[angle = 3 * Pi / 4, h = 0.1, mu = 0.83, radius = 0.4];

Point(1) = {0, 0, 0};
Point(2) = {1, 0, 0};
n = 2;
For k In {1 : 7 : 2}  // the corners of the square that come before the last ray
  If (k * Pi / 4 < angle - 1e-5)
    n += 1;
    Point(n) = {Round(Cos(k * Pi / 4)), Round(Sin(k * Pi / 4)), 0};
  EndIf
EndFor
n += 1;
reach = Max(Fabs(Cos(angle)), Fabs(Sin(angle)));
Point(n) = {Cos(angle) / reach, Sin(angle) / reach, 0};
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
