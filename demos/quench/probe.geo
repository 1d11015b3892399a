// A strip through half of a plate, from its middle to the quenched face, in millimetres.
Point(1) = {0, 0, 0}; Point(2) = {20, 0, 0}; Point(3) = {20, 1, 0}; Point(4) = {0, 1, 0};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {4, 1};
Curve Loop(1) = {1, 2, 3, 4};
Plane Surface(1) = {1};
Transfinite Curve{1, 3} = 31;
Transfinite Curve{2, 4} = 2;
Transfinite Surface{1};
Physical Surface("steel") = {1};
Physical Curve("face") = {2};
