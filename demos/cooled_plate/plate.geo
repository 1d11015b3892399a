// A steel plate with a rib and a bolt hole, in millimetres.
SetFactory("OpenCASCADE");

Box(1) = {0, 0, 0, 100, 60, 8};
Box(2) = {0, 0, 8, 12, 60, 12};
Cylinder(3) = {26, 30, 0, 0, 0, 8, 6};
BooleanUnion(4) = { Volume{1}; Delete; }{ Volume{2}; Delete; };
BooleanDifference(5) = { Volume{4}; Delete; }{ Volume{3}; Delete; };

e = 0.01;
Physical Volume("steel") = {5};
Physical Surface("heated") = Surface In BoundingBox{-e, -e, -e, 100 + e, 60 + e, e};
Physical Surface("cooled") = Surface In BoundingBox{-e, -e, 8 - e, 100 + e, 60 + e, 20 + e};
Mesh.MeshSizeMax = 4;
