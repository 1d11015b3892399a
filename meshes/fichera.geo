// The Fichera corner: the cube (-1, 1)^3 without the octant of positive coordinates.
//   gmsh -3 fichera.geo -setnumber h 0.25
SetFactory("OpenCASCADE");
DefineConstant[h = 0.5];

Box(1) = {-1, -1, -1, 2, 2, 2};
Box(2) = {0, 0, 0, 1, 1, 1};
BooleanDifference(3) = {Volume{1}; Delete;}{Volume{2}; Delete;};

notch[] = Surface In BoundingBox{-0.01, -0.01, -0.01, 1.01, 1.01, 1.01};
outer[] = Surface{:};
outer[] -= notch[];
Physical Surface("notch", 1) = {notch[]};
Physical Surface("outer", 2) = {outer[]};
Physical Volume("domain", 100) = {3};
MeshSize{PointsOf{Volume{3};}} = h;
