// Three unit squares in a row. The first is in two groups and the last in none; the number 1 is used
// in both dimensions. Open this file with Gmsh to write the strip_*.msh files again;
// strip_41_partitioned.msh is strip_41_text.msh in three partitions, saved with -save_all.
For i In {0:3}
  Point(1 + i) = {i, 0, 0, 0.6};
  Point(5 + i) = {i, 1, 0, 0.6};
  Line(7 + i) = {1 + i, 5 + i};
EndFor
For i In {0:2}
  Line(1 + i) = {1 + i, 2 + i};
  Line(4 + i) = {5 + i, 6 + i};
EndFor
Curve Loop(1) = {1, 8, -4, -7};
Curve Loop(2) = {8, 5, -9, -2}; // clockwise
Curve Loop(3) = {3, 10, -6, -9};
For i In {1:3}
  Plane Surface(i) = {i};
EndFor
Point(9) = {7, 7, 7}; // a node of no cell

Physical Surface("first square", 1) = {1};
Physical Surface(2) = {1, 2};
Physical Curve("inlet", 1) = {7};
Physical Curve(5) = {7, -8};

Mesh.FirstNodeTag = 1000;
Mesh 2;
Mesh.MshFileVersion = 2.2;
Save "strip_22_text.msh";
Mesh.Binary = 1;
Save "strip_22_binary.msh";
Mesh.MshFileVersion = 4.1;
Mesh.SaveAll = 1;
Save "strip_41_binary.msh";
Mesh.Binary = 0;
Save "strip_41_text.msh";
SetOrder 2;
Mesh.SaveParametric = 1;
Save "strip_41_second_order.msh";
